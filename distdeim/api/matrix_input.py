"""The matrix that ``svd``, ``cur`` or ``place`` is given, with its weights and any given SVD."""

import hashlib
import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np

from distdeim import checks
from distdeim.arrays import NO_ROWS, Indices
from distdeim.errors import InputError, warn
from distdeim.io import open_source
from distdeim.io.appending import SnapshotStream, is_iterator
from distdeim.io.objects import open_if_operator
from distdeim.job import Settings
from distdeim.linalg.incremental_svd import EarlierSvd
from distdeim.linalg.routes import Route, route_with_transforms
from distdeim.options import SOLVERS, CurOptions, Options, SvdOptions, TransformOptions
from distdeim.preprocessing import Fitted
from distdeim.preprocessing.climatology import months_of_input
from distdeim.preprocessing.weights import bad_weight, checked_weights, is_mass
from distdeim.results.svd import SVD
from distdeim.runtime.engine import Engine
from distdeim.runtime.layout import Demand, in_memory, stored_entries
from distdeim.runtime.locations import is_url, redact
from distdeim.runtime.opening import load_if_cheap, should_transpose
from distdeim.runtime.slabs import MatrixFree
from distdeim.runtime.source import Source

MatrixOptions = TypeVar("MatrixOptions", SvdOptions, CurOptions)
Group = TypeVar("Group", bound=Options)


def checked_rank(k: int, source: Source) -> int:
    """Return k, or refuse it if it exceeds a side of the matrix."""
    rows, cols = source.shape
    if k > min(rows, cols):
        side = f"{cols} columns" if 0 < cols <= rows else f"{rows} rows"
        raise InputError(
            f"k={k} exceeds the {side} of {source.name} (shape {rows} x {cols}). "
            f"Pass k <= {min(rows, cols) or rows}."
        )
    return k


class Update(NamedTuple):
    """An SVD to which a matrix adds its columns."""

    svd: EarlierSvd
    #: The matrix's row for each of the SVD's, and the order of all columns, unless they are plain.
    rows: Indices | None
    cols: Indices | None


@dataclass(frozen=True)
class MatrixInput(Generic[MatrixOptions]):
    """An opened matrix, and the options of the call on it. No pass has been made."""

    source: Source
    options: MatrixOptions
    #: Whether the caller's matrix is in memory, in which case all factors are NumPy arrays too.
    eager: bool
    #: What is known of the transforms before any pass.
    known: Fitted = field(default_factory=Fitted)
    #: What stands for the weights in a stored request.
    weighting: Mapping[str, str] = field(default_factory=dict)
    #: The rows whose weight was given as NaN. Only masked rows may have such a weight.
    weightless: Indices = field(default_factory=lambda: NO_ROWS)
    #: The decomposition that the caller has passed to ``cur``.
    svd: SVD | None = None
    #: The products that a ``LinearOperator`` has made for earlier jobs of ``compare``.
    earlier_products: Counter[str] = field(default_factory=Counter)
    update: Update | None = None
    #: The iterator that the source reads, if the input is one.
    stream: SnapshotStream | None = None
    #: For ``center="months"``: the calendar month of each column, from 0.
    months: Indices | None = None

    @classmethod
    def open(
        cls, matrix: object, options: MatrixOptions, settings: Settings, *, will_grow: bool = False
    ) -> Self:
        """If the matrix ``will_grow``, it may be an iterator, and k may exceed its columns."""
        stream = None
        if will_grow and options.transforming.by_months:
            raise InputError(
                "center='months' needs all the snapshots beforehand, so it does not combine with "
                "an iterator or with updates. Pass stored snapshots, or center='rows'."
            )
        if will_grow and is_iterator(matrix):
            stream = SnapshotStream(matrix, options.reading)
            matrix = stream.source
        source = open_source(open_if_operator(matrix, options.reading), options.reading)
        if not will_grow or (options.k or 1) > source.shape[0]:
            checked_rank(options.k or 1, source)
        months = months_of_input(source) if options.transforming.by_months else None
        opened = cls(source, options, in_memory(source.data), stream=stream, months=months)
        if source is matrix and isinstance(source.data, MatrixFree):
            opened = replace(opened, earlier_products=source.data.counts.copy())
        if (given := options.transforming.weights) is None:
            return opened
        weights, text, weightless = checked_weights(given, source, options.reading, settings.budget)
        if len(weightless) and stored_entries(source.data) is not None:
            raise bad_weight(source, weightless, np.nan)  # Only dense input has masks.
        known, weighting = Fitted(weights=weights), {"weights": text}
        return replace(opened, known=known, weighting=weighting, weightless=weightless)

    @property
    def is_matrix_free(self) -> bool:
        return isinstance(self.source.data, MatrixFree)

    @property
    def transposed(self) -> bool:
        """Whether the algorithms see its transpose. A mass matrix ties them to the rows."""
        return should_transpose(self.source) and not is_mass(self.known.weights)

    @property
    def highest_rank(self) -> int:
        """The shorter side, once any earlier columns and all those of an iterator are counted."""
        rows, cols = self.source.shape
        if self.update:
            rows, cols = len(self.update.svd.U[0]), cols + len(self.update.svd.V[0])
        return rows if self.stream else min(rows, cols)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the matrix as it is cut."""
        rows, cols = self.source.shape
        return (cols, rows) if self.transposed else (rows, cols)

    def loaded(self, engine: Engine) -> Self:
        """Return it in memory, if it takes so small a share of the budget that this pays."""
        if self.stream or self.update:
            return self
        return replace(self, source=load_if_cheap(self.source, engine))

    def route(self, demand: Demand, engine: Engine, tiled_cols: int) -> Route:
        """Fit passes with this demand to the budget. See ``choose_route``."""
        transforms = self.options.transforming, self.known
        return route_with_transforms(
            self.source, self.transposed, demand, engine, tiled_cols, *transforms
        )

    def without(self, defaults: Mapping[str, object]) -> Self:
        """Return the input of a call that leaves out some options, given their defaults."""
        options = _changed(self.options, {"k": self.options.k or 1, **defaults})
        known = replace(self.known, weights=None) if "weights" in defaults else self.known
        return replace(self, options=options, known=known)

    def request(self) -> dict[str, object]:
        return {**self.options.request(), **self.weighting}

    def products(self) -> Counter[str]:
        """Return the products that a ``LinearOperator`` has made for this job."""
        data = self.source.data
        return data.counts - self.earlier_products if isinstance(data, MatrixFree) else Counter()


def _changed(options: Group, changes: Mapping[str, object]) -> Group:
    """Return a copy with other values for some options, in whichever group they are."""
    values = {each.name: getattr(options, each.name) for each in fields(options)}
    for name, value in values.items():
        is_group = isinstance(value, Options)
        values[name] = _changed(value, changes) if is_group else changes.get(name, value)
    return type(options)(**values)


def given_svd(svd: object, settings: Settings) -> SVD | None:
    """Return the decomposition that the option ``svd`` is or names, or None if it is a solver."""
    if isinstance(svd, SVD):
        return svd
    if not isinstance(svd, str | os.PathLike) or (isinstance(svd, str) and not _is_path(svd)):
        checks.choice("svd", svd if isinstance(svd, str) else type(svd).__name__, SOLVERS)
        return None
    loaded = SVD._open(svd, settings)
    if not isinstance(loaded, SVD):
        raise InputError(
            f"'{redact(svd)}' holds a {loaded._kind}, not an SVD. Pass the output of svd."
        )
    return loaded


def _is_path(text: str) -> bool:
    looks_like_one = is_url(text) or os.sep in text or "." in text
    return text not in SOLVERS and (looks_like_one or os.path.exists(text))


def with_svd(matrix: MatrixInput[CurOptions], svd: SVD) -> MatrixInput[CurOptions]:
    """Check that a given SVD suits the matrix and the options, and take over its transforms."""
    source, options = matrix.source, matrix.options
    if svd._origin.shape != source.shape:
        raise InputError(
            f"The SVD is of a matrix of shape {svd._origin.shape}, but {source.name} "
            f"has shape {source.shape}. Pass the SVD of this matrix."
        )
    svd._origin.refuse_reordered(source, "the SVD")
    if svd._origin.is_outdated_by(source, options.reading.recorded()):
        warn(
            f"{source.name} has changed since the SVD was made, so the rows and columns are "
            "picked for its earlier values. Compute the SVD again."
        )
    if options.k is not None and options.k > svd.info["requested_k"]:
        raise InputError(
            f"k={options.k} exceeds the {len(svd.s)} singular vectors of the SVD. "
            "Lower k, or compute more."
        )
    for name, value in {**options.transforming.used(), **matrix.weighting}.items():
        if value != (made := svd.info.get(name)):
            raise InputError(
                f"{name}={value!r}, but the SVD was made with {name}={made!r}. "
                f"Compute it with the same {name}."
            )
    weighting = {"weights": svd.info["weights"]} if "weights" in svd.info else {}
    options = replace(options, transforming=TransformOptions.among(svd.info))
    matrix = replace(matrix, options=options, months=svd._inverse_of_input.months)
    return replace(matrix, known=svd._fitted, weighting=weighting, svd=svd)


def describe_svd(svd: SVD) -> str:
    """Return what stands for a given SVD in a stored request."""
    return f"the given SVD {hashlib.sha256(svd._values.tobytes()).hexdigest()[:16]}"
