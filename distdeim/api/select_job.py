"""``distdeim.select``."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

from distdeim.api import options
from distdeim.api.inputs import allowing_gaps
from distdeim.errors import InputError, warn
from distdeim.job import Job, Settings
from distdeim.matrix.alignment import Places
from distdeim.matrix.centering import adjusted
from distdeim.matrix.layout import Demand, in_memory
from distdeim.matrix.missing import NOTHING_MISSING, Missing
from distdeim.matrix.opening import open_matrix
from distdeim.readers import open_source
from distdeim.results.origin import Origin
from distdeim.results.selection import Centring, Selection
from distdeim.results.vectors import Vectors, is_svd
from distdeim.selection.conditioning import warn_if_ill_conditioned
from distdeim.selection.constraints import Constraints
from distdeim.selection.rows import Picked, kept_sizes, select_rows
from distdeim.slabs import double, precision


def select(
    basis: Any,
    k: int | None = None,
    b: int | Literal["auto"] = 10,
    *,
    method: str = "block-qr",
    exact: bool = True,
    delta: float = 0.01,
    rho: float = 0.95,
    extra: int = 0,
    include: Any = None,
    exclude: Any = None,
    key: str | None = None,
    row_dims: Sequence[str | int] | str | None = None,
    csv: Mapping[str, Any] | None = None,
    memory: int | str | None = None,
    client: Any = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    scratch: str | os.PathLike[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> Selection:
    """Select k rows from which the first k columns of a basis interpolate well.

    Parameters
    ----------
    basis
        A path, URL or array whose columns are basis vectors, most important first, or a result
        of ``svd`` or its path. For raw data, use ``cur``.
    k
        How many columns to use and rows to select. Default: all columns.
    b
        The block width. The adaptive methods also take ``"auto"``.
    method
        ``"deim"``, ``"qdeim"``, ``"maxvol"``, ``"block-qr"``, ``"block-maxvol"``,
        ``"adaptive-qr"`` or ``"adaptive-maxvol"``.
    exact
        True gives the serial algorithm's indices on any chunking. False takes the winners of
        one tournament for each block, which needs fewer rounds.
    delta, rho
        MaxVol exchanges rows while a coefficient exceeds 1 + delta. The adaptive methods take
        a block when the two largest entries are within the factor rho.
    extra
        Select this many more rows, for a stabler least-squares fit.
    include, exclude
        Rows that must be, or must not be, selected: indices, labels or a mask. A mask with labels
        of its own is matched by them.
    key, row_dims, csv
        Which array of a file to read, which of its dimensions form the rows, and how to read
        a text table.
    memory
        Working memory, such as ``"2GiB"``: for this process, or for each worker of a cluster.
    client
        A Dask client or a scheduler's address. Default: the active client, else threads.
    out, overwrite
        A Zarr group for the result and its checkpoints. The same call resumes a stopped job.
    scratch
        A folder or URL for what does not fit in memory. All workers must see it.
    storage_options
        Passed to fsspec for URLs.
    progress
        Whether to show progress bars. Default: in terminals and notebooks.
    """
    with SelectJob(**locals()) as job:
        return job.run()


class SelectJob(Job):
    """A call of ``select``, checked and planned on entry."""

    def __init__(self, basis: Any, **given: Any) -> None:
        super().__init__(Settings.among(given))
        self.method = options.method_options(
            *(given[name] for name in ("method", "b", "delta", "rho", "exact"))
        )
        self.extra = options.integer("extra", given["extra"], 0)
        self.reading = options.reading_info(given["row_dims"], given["csv"])
        reading = {name: given[name] for name in ("row_dims", "csv")}
        self.modes: Vectors | None = None
        if is_svd(basis, self.settings):
            key = options.choice("key", given["key"] or "U", ("U", "V"))
            self.modes = Vectors.open(basis, key, self.settings, **reading)
            self.source, self.reading = self.modes.source, {**self.reading, "vectors": key}
        else:
            self.source = open_source(
                basis, key=given["key"], storage_options=given["storage_options"], **reading
            )
        rows, cols = self.source.shape
        if given["k"] is None and cols > rows:
            raise InputError(
                f"{self.source.name} has more columns than rows (shape {rows} x {cols}), so it is "
                f"no basis. Pass k <= {rows}, transpose it, or use cur for raw data."
            )
        self.k = options.rank(cols if given["k"] is None else given["k"], self.source)
        self.constraints = Constraints.parse(
            given["include"], given["exclude"], Places.of(self.source, 0)
        )
        self.constraints.check_count(rows, self.k + self.extra)

    @property
    def former_fault(self) -> str:
        return self.method.former_fault

    def prepare(self) -> None:
        source, k = self.source, self.k
        item, width = double(source.data.dtype).itemsize, self.method.schedule(k)[1]
        self.layout = self.lay_out(source, False, Demand(k, width, k * k * item))
        copied = not in_memory(source.data) or len(self.constraints.exclude)
        basis_bytes = source.shape[0] * k * precision(source.data.dtype).itemsize if copied else 0
        kept = kept_sizes(basis_bytes, source.shape[0] * width * item, self.layout.spare_bytes)
        self.announce(source, False, self.layout, 1, *kept)

    def run(self) -> Selection:
        source, k, constraints = self.source, self.k, self.constraints
        parameters = {**options.method_info(self.method), "k": k, "extra": self.extra}
        lists = {
            name: options.digest(getattr(constraints, name)) for name in ("include", "exclude")
        }
        origin = Origin.of(source, NOTHING_MISSING, self.reading, self.settings)
        if self.claim("selection", parameters | lists, source):
            return Selection._reloaded(self, origin)
        raw = open_matrix(source, False, k, self.layout, self.space)

        def attempt(missing: Missing) -> tuple[Picked, Missing]:
            if len(missing.cols):
                raise InputError(
                    f"Column {missing.cols[0]} of {source.name} is NaN or missing throughout, so "
                    "it is no basis vector. Drop it, or lower k."
                )
            gaps = missing or (self.modes.gaps if self.modes else NOTHING_MISSING)
            matrix, usable = adjusted(raw, missing), constraints.without(gaps.rows)
            arguments = (matrix, self.method, usable, self.checkpoints)
            known = self.modes is not None
            return select_rows(
                *arguments, name=source.name, extra=self.extra, orthonormal=known
            ), gaps

        picked, missing = allowing_gaps(self, source, raw, False, attempt)
        warn_if_ill_conditioned(picked.orthonormal_rows, constraints, source.shape[0])
        if picked.cosine:
            warn(
                f"The columns of {source.name} are far from orthogonal (cosine {picked.cosine:.2f})"
                ". If they are snapshots, and no basis such as singular vectors, use cur."
            )
        info = {**parameters, "shape": list(source.shape), **self.info()}
        origin = replace(origin, missing=missing)
        rows = picked.rows, picked.orthonormal_rows
        centring = Centring.of(self.modes, picked.indices, picked.rows) if self.modes else None
        return Selection(picked.indices, *rows, centring, origin, info)._finish(self)
