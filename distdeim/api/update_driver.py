"""A call of ``SVD.update``, and of ``distdeim svd --update``."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from distdeim.api.matrix_input import MatrixInput, Update, describe_svd
from distdeim.api.plan import Plan
from distdeim.api.problem import run
from distdeim.api.svd_driver import SvdProblem
from distdeim.arrays import Factor
from distdeim.errors import InputError, logger, warn, withholding_warnings
from distdeim.io import open_source
from distdeim.io.appending import (
    LabelledColumns,
    SnapshotStream,
    appended_labels,
    is_iterator,
    labels_as_given,
    scalar_coordinates,
    with_time_dimension,
)
from distdeim.io.file_groups import rank_names, run_names
from distdeim.io.files import File, Listing, NewFiles, file_name, short_names
from distdeim.io.flattening import listed_dims
from distdeim.io.reader_interface import EXODUS_TIME
from distdeim.io.runs import has_runs, labelling_scalar
from distdeim.io.snapshots import Snapshots
from distdeim.io.used_files import listed_files, stamps_of, unseen_files
from distdeim.job import Job, Settings
from distdeim.labels.axes import Axis
from distdeim.linalg.incremental_svd import EarlierSvd, needs_first_pass
from distdeim.linalg.solvers import incremental_size
from distdeim.options import ReadOptions, SolverOptions, SvdOptions, TransformOptions
from distdeim.preprocessing import Fitted
from distdeim.preprocessing.weights import checked_weights
from distdeim.results.origin import Origin
from distdeim.results.svd import SVD
from distdeim.runtime.layout import in_memory
from distdeim.runtime.locations import absolute, redact
from distdeim.runtime.missing import NOTHING_MISSING, Missing
from distdeim.runtime.slabs import frobenius
from distdeim.runtime.source import Source
from distdeim.store.result_format import is_finished

_FEWEST_FOR_SCALES = 10
_AGAIN = "Compute it again from all the snapshots."


def update(svd: SVD, new: object, key: str | Sequence[str] | None, settings: Settings) -> SVD:
    """Return the SVD of the earlier and the new snapshots. Files that were used are skipped."""
    files, used = listed_files(new, settings.storage_options), svd._files
    if not files:
        return run(UpdateProblem(svd, new, key, settings, used))
    if used is None:
        with suppress(InputError):  # The new files need not begin with the earlier ones.
            used = _leading_files(svd, files, settings, "The SVD")
    unseen, stamps = unseen_files(files, used or {})
    if len(unseen) < len(files):
        return _add_files(svd, _continuing(svd, new, unseen, settings), stamps, key, settings)
    if svd._origin.address.get("join") != "rows":
        paths = _continuing(svd, new, files, settings)
        new = paths if isinstance(paths, NewFiles) else new
    return run(UpdateProblem(svd, new, key, settings, stamps))


def update_store(
    matrix: object, given: Mapping[str, object], settings: Settings
) -> tuple[SVD, int | None]:
    """Add the files that the SVD in the output has not used, or start that SVD.

    Return the SVD and the number of files that were added, which is None for a start.
    ``given`` holds the options of ``svd`` that the caller named. Only a start needs k or tol.
    """
    if settings.out is None:
        raise InputError("update needs out, the store to start or to add to. Pass that too.")
    if (solver := given.get("solver", "auto")) not in ("auto", "incremental"):
        raise InputError(f"update needs the incremental solver, not {solver!r}. Leave it out.")
    # This replaces only what it has read, or the checkpoints of a start with fewer files.
    replacing, name = replace(settings, overwrite=True), f"'{redact(settings.out)}'"
    if settings.overwrite or not is_finished(settings.out, settings.storage_options):
        if given.get("k") is None and given.get("tol") is None:
            raise InputError(f"A new SVD is started in {name}, and needs a rank. Pass -k or --tol.")
        options = SvdOptions.among({**given, "solver": "incremental"})
        problem = SvdProblem(matrix, options, replacing, will_grow=True)
        _check_first_snapshots(problem.source, options.transforming)
        return run(problem), None
    svd = SVD._open(settings.out, settings)
    if not isinstance(svd, SVD):
        raise InputError(f"{name} holds a {svd._kind}, not an SVD. Choose another output.")
    files = listed_files(matrix, settings.storage_options)
    used = svd._files if svd._lists_first_files else None
    used = _leading_files(svd, files, settings, name) if used is None else used
    unseen, stamps = unseen_files(files, used)
    sample = unseen or files
    sample = sample if svd._origin.address.get("join") == "rows" else sample[:1]
    _require_same_options(svd, given, _continuing(svd, matrix, sample, settings), settings, name)
    paths = _continuing(svd, matrix, unseen, settings)
    return _add_files(svd, paths, stamps, None, replacing), len(unseen)


def _continuing(svd: SVD, new: object, files: list[File], settings: Settings) -> list[str]:
    """Return the paths of some files of ``new``, with their runs or ranks if those matter."""
    columns, paths = svd._origin.places(1), [file.location for file in files]
    runs = columns.axis if has_runs(columns.axis, columns.attrs) else None
    if runs is None and svd._origin.address.get("join") != "rows":
        return NewFiles(paths) if columns.index_names == (EXODUS_TIME,) else paths
    storage = settings.storage_options
    listing = Listing.of(new, storage) or Listing.of([new], storage)
    assert listing is not None
    if runs is None:
        names = rank_names(listing)
    else:
        used = list(svd._files or ())
        has_step_files = len(used) > len(np.unique(runs.values[0]))
        names = run_names(listing, used, folders=has_step_files and not labelling_scalar(runs))
    name_of = dict(zip(listing.locations, names, strict=True))
    return NewFiles(paths, [name_of[path] for path in paths])


def _check_first_snapshots(source: Source, options: TransformOptions) -> None:
    count = source.shape[1]
    if count == 1 and options.center == "rows":
        raise InputError(
            f"{source.name} holds one snapshot, of which centring leaves nothing. Start the store "
            "once there are two."
        )
    if count < _FEWEST_FOR_SCALES and needs_first_pass(options):
        warn(
            f"The scales rest on only {count} snapshot(s), and updates keep them. Start again "
            "with overwrite once there are more."
        )


def _add_files(
    svd: SVD,
    paths: list[str],
    stamps: dict[str, str],
    key: str | Sequence[str] | None,
    settings: Settings,
) -> SVD:
    """Add some of the files that were listed. Each takes its place in time among the others."""
    if paths:
        return run(UpdateProblem(svd, paths, key, settings, stamps, lists_used_files=True))
    logger.info("The SVD has used all of these files already")
    if settings.out is not None and not _is_own_store(svd, settings):
        svd.save(
            settings.out, overwrite=settings.overwrite, storage_options=settings.storage_options
        )
    return svd


def _is_own_store(svd: SVD, settings: Settings) -> bool:
    paths = svd._stored_at, settings.out
    return None not in paths and len({absolute(str(path)).rstrip("/") for path in paths}) == 1


def _leading_files(svd: SVD, files: list[File], settings: Settings, name: str) -> dict[str, str]:
    """Return the stamps of the files that a store without a list of them has used."""
    address = svd._origin.address
    leading = files[: address.get("joined", {}).get("count", 1)]
    paths = [file.location for file in leading] if "joined" in address else leading[0].location
    reading = ReadOptions.among({**address, "storage_options": settings.storage_options})
    # Only the fingerprint of joined files covers their names.
    named = "joined" in address or file_name(address.get("path") or "") == file_name(str(paths))
    with withholding_warnings():
        stamps = stamps_of(leading)
        source = open_source(paths, reading) if named else None
    if source is None or not svd._origin.has_fingerprint_of(source, paths):
        raise InputError(
            f"{name} does not list its files, and the first {len(leading)} of these do not give "
            f"its fingerprint, so it is not known which are new. {_AGAIN} Or name the new ones to "
            "its method update, in Python."
        )
    return stamps


def _require_same_options(
    svd: SVD, named: Mapping[str, object], sample: list[str], settings: Settings, name: str
) -> None:
    """Refuse an option that differs from the stored one. Options that are left out are kept.

    ``sample`` is some of the files, which hold whole snapshots.
    """
    stored = _options_of(svd, ReadOptions())
    given = SvdOptions.among({"k": stored.k, "tol": stored.tol, **named})
    made = {**svd._origin.address, **svd.info, "k": stored.k}
    asked = {"k": given.k, "tol": given.tol, **given.transforming.used()}
    columns = svd._origin.places(1)
    if not (given.reading.join == "runs" and has_runs(columns.axis, columns.attrs)):
        asked["join"] = given.reading.join
    if (key := given.reading.key) is not None:
        keys = [each.strip() for each in key.split(",")] if isinstance(key, str) else list(key)
        asked["key"] = keys if len(keys) > 1 else keys[0]
    dims = given.reading.row_dims
    if dims is not None and not _gives_same_rows(svd._origin, given.reading, sample):
        asked["row_dims"], made["row_dims"] = listed_dims(dims, ()), _row_dims_of(svd._origin)
    if (csv := given.reading.csv) and not _has_csv_settings(svd._origin, csv):
        asked["csv"] = csv
    if given.transforming.weights is not None:
        with withholding_warnings():
            source = Snapshots.open(sample, svd._origin, None, settings.storage_options)
            weights, reading = given.transforming.weights, given.reading
            asked["weights"] = checked_weights(weights, source.source, reading, settings.budget)[1]
    for option, value in asked.items():
        if value is not None and value != made.get(option):
            raise InputError(
                f"{name} was made with {option}={made.get(option)!r}, not {value!r}, and an update "
                "cannot change that. Leave it out, or pass overwrite to start again."
            )


def _row_dims_of(origin: Origin) -> list[str | int]:
    """Return the dimensions that formed the rows: by name if they had names, or else by number."""
    names = [dim for places in origin.places(0).unstacked for dim in places.dims]
    return [*dict.fromkeys(names)] or listed_dims(origin.address.get("row_dims") or 0, ())


def _gives_same_rows(origin: Origin, reading: ReadOptions, sample: list[str]) -> bool:
    """Whether ``reading.row_dims`` means the stored dimensions, by their names or their numbers."""
    recorded = listed_dims(origin.address.get("row_dims"), ())
    if listed_dims(reading.row_dims, ()) in (recorded, _row_dims_of(origin)):
        return True
    others = {"row_dims": reading.row_dims, "storage_options": reading.storage_options}
    with withholding_warnings():
        rows = open_source(sample, ReadOptions.among(origin.address | others)).places(0)
    names = [places.dims for places in rows.unstacked]
    return any(names) and names == [places.dims for places in origin.places(0).unstacked]


def _has_csv_settings(origin: Origin, csv: Mapping[str, object]) -> bool:
    """Whether the input was read with each of these settings, however its value was spelt."""
    from distdeim.io.formats.delimited_parser import parse_options

    stored = origin.address.get("csv") or {}
    return parse_options({**stored, **csv}) == parse_options(stored)


def _options_of(svd: SVD, reading: ReadOptions) -> SvdOptions:
    """Return the options with which an update continues an SVD."""
    info = svd.info
    # Without the total variance the error is not known, so the rank stays as it is.
    tol = None if svd._norm is None else info.get("tol")
    k, extra = info["requested_k"], info.get("n_oversamples") or 0
    if tol is not None:
        k, extra = info.get("max_k"), None
    elif k + extra <= incremental_size(k):
        extra = None
    solving = SolverOptions(info["seed"], None, extra)
    return SvdOptions(k, "incremental", solving, TransformOptions.among(info), reading, tol)


def _as_earlier(svd: SVD) -> EarlierSvd:
    U: list[Factor] = [svd.U]
    V: list[Factor] = [svd.V]
    dropped = svd._dropped
    if svd._spare_U is not None and svd._spare_V is not None:
        U, V = [svd.U, svd._spare_U], [svd.V, svd._spare_V]
    values = svd._values[: sum(vectors.shape[1] for vectors in U)]
    if dropped is None:
        captured = frobenius(values) / (svd._norm or math.inf)
        dropped = (svd._norm or 0) * math.sqrt(max(1 - captured**2, 0))
    return EarlierSvd(U, V, values, dropped, svd._fitted, svd._origin.missing)


class UpdateProblem(SvdProblem):
    """Its source holds only the new snapshots. ``files`` are the stamps of all known files.

    ``lists_used_files`` says that the caller listed the new files together with used ones. All
    columns are then sorted by time.
    """

    def __init__(
        self,
        svd: SVD,
        new: object,
        key: str | Sequence[str] | None,
        settings: Settings,
        files: dict[str, str] | None,
        *,
        lists_used_files: bool = False,
    ) -> None:
        if svd.info.get("gaps"):
            raise InputError(f"An SVD whose gaps were filled cannot be updated. {_AGAIN}")
        if svd.info.get("center") == "months":
            raise InputError(f"An SVD with center='months' cannot be updated. {_AGAIN}")
        self._svd, origin = svd, svd._origin
        if origin.has_exodus_steps_as_rows:
            raise InputError(
                "The rows of the SVD are the steps of an Exodus file, so more steps cannot be "
                "added as columns. Compute it again with its nodes or elements as row_dims."
            )
        # If an SVD has no list of files, only its fingerprint can have shown the used ones.
        recognised = lists_used_files and svd._files is None
        self._lists_first_files = svd._lists_first_files or recognised
        reading = ReadOptions(key, storage_options=settings.storage_options)
        stream, rows, self._labels, cols = None, None, None, None
        if is_iterator(new):
            stream = SnapshotStream(new, reading, origin)
            source = stream.source
        else:
            new = with_time_dimension(new)
            snapshots = Snapshots.open(new, origin, key, settings.storage_options)
            source, rows = snapshots.source, snapshots.order
            added = LabelledColumns.of(source)._replace(scalars=scalar_coordinates(new))
            parts = [self._earlier_columns, added]
            self._labels, cols = appended_labels(parts, sort=lists_used_files)
        if svd._dropped is None:
            warn(
                "The SVD has no spare modes, so the update loses all that its modes leave out of "
                "the earlier snapshots. Every mode is then less accurate, and the last ones can be "
                "far off. To avoid that, compute the first SVD with the solver 'incremental'."
            )
        matrix = MatrixInput(
            source,
            _options_of(svd, reading),
            eager=in_memory(svd.U) and (stream is not None or in_memory(source.data)),
            known=Fitted(weights=svd.weights),
            weighting={"weights": svd.info["weights"]} if "weights" in svd.info else {},
            update=Update(_as_earlier(svd), rows, cols),
            stream=stream,
        )
        self._set_up(matrix, settings, files)
        self.also_reads = tuple(origin.locations())
        if not (_is_own_store(svd, settings) and settings.overwrite):
            self.also_reads += (svd._stored_at,)

    @property
    def _earlier_columns(self) -> LabelledColumns:
        origin = self._svd._origin
        return LabelledColumns("the SVD", origin.shape[1], origin.col_axis, origin.attrs or {})

    def request(self) -> dict[str, object]:
        return {**super().request(), "updates": describe_svd(self._svd)}

    def origin(self, source: Source, missing: Missing = NOTHING_MISSING) -> Origin:
        """Describe all snapshots. No path reads them again, because earlier ones may be gone."""
        origin, stream = self._svd._origin, self.input.stream
        shape = origin.shape[0], origin.shape[1] + source.shape[1]
        axis = self._labels
        if stream and stream.labels:
            axis = labels_as_given([self._earlier_columns, *stream.labels])
        by_file = origin.col_axis and origin.col_axis.names == ("file",)
        if by_file and self._files and len(self._files) == shape[1]:
            axis = Axis(("file",), (np.array(short_names(list(self._files))[1]),))
        kept = {name: origin.address.get(name) for name in ("key", "row_dims", "csv")}
        if join := origin.address.get("join"):
            kept["join"] = join
        return replace(
            origin,
            shape=shape,
            col_axis=axis,
            missing=missing,
            address={**kept, "path": None},
            source=None,
            settings=replace(self.settings, out=None, overwrite=False),
        )

    def solve(self, job: Job, plan: Plan) -> SVD:
        if _is_own_store(self._svd, self.settings):
            self._reopen()
        updated = super().solve(job, plan)
        if self._svd._norm is None:
            updated._norm = None
        updated._lists_first_files = self._lists_first_files
        return updated

    def _reopen(self) -> None:
        """Open the store again, now that the job has claimed it and moved any staged arrays."""
        assert self.settings.out is not None
        assert self.input.update is not None
        with withholding_warnings():
            stored = SVD._open(self.settings.out, self.settings)
        if not isinstance(stored, SVD) or describe_svd(stored) != describe_svd(self._svd):
            raise InputError(
                f"'{redact(self.settings.out)}' was replaced after it was opened. Run the update "
                "again."
            )
        self.input = replace(self.input, update=self.input.update._replace(svd=_as_earlier(stored)))
