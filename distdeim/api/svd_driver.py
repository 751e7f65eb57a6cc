"""A call of ``svd``."""

from dataclasses import replace

from distdeim.api.matrix_input import MatrixInput
from distdeim.api.plan import Plan, naming_the_cause, plan_svd
from distdeim.api.preprocessed import PreprocessedMatrix, open_and_run
from distdeim.api.problem import Problem
from distdeim.errors import InputError, warn
from distdeim.io.appending import is_iterator, labels_as_given
from distdeim.io.used_files import stamps_of_source
from distdeim.job import Job, Settings
from distdeim.linalg.routes import OpenedInput
from distdeim.linalg.svd import TruncatedSvd, svd_to_tolerance
from distdeim.options import SvdOptions
from distdeim.results.origin import Origin
from distdeim.results.svd import SPARE_U, SPARE_V, SVD
from distdeim.runtime.engine import Engine
from distdeim.runtime.missing import NOTHING_MISSING, Missing
from distdeim.runtime.source import Source

#: The rank that the first pass of a search has room for.
_FIRST_CEILING = 40
_REMEDIES = {
    "cap": "Raise k, or tol.",
    "memory": "A higher rank does not fit. Raise memory, or tol.",
    "rank": "The rest is below the precision of its values. Raise tol.",
}


class SvdProblem(Problem[SVD]):
    result_type = SVD

    def __init__(
        self, matrix: object, options: SvdOptions, settings: Settings, *, will_grow: bool = False
    ) -> None:
        """If the matrix ``will_grow`` by updates, k may exceed its columns."""
        if is_iterator(matrix):
            if options.solver not in ("auto", "incremental"):
                raise InputError(
                    f"solver={options.solver!r} makes several passes, but an iterator can be read "
                    "only once. Leave solver out."
                )
            options, will_grow = replace(options, solver="incremental"), True
        opened = MatrixInput.open(matrix, options, settings, will_grow=will_grow)
        self._set_up(opened, settings, stamps_of_source(opened.source, settings.storage_options))

    def _set_up(
        self, matrix: MatrixInput[SvdOptions], settings: Settings, files: dict[str, str] | None
    ) -> None:
        super().__init__(matrix.source, matrix.options, settings)
        self.input, self.options, self._files = matrix, matrix.options, files
        self.cap = matrix.options.k or matrix.highest_rank

    def request(self) -> dict[str, object]:
        return self.input.request()

    def origin(self, source: Source, missing: Missing = NOTHING_MISSING) -> Origin:
        origin, stream = super().origin(source, missing), self.input.stream
        if stream is None:
            return origin
        axis = None
        try:
            axis = labels_as_given(stream.labels)
        except InputError as error:  # The snapshots are gone, so the modes are worth keeping.
            warn(f"The labels of the columns are left out. {error}")
        dims = origin.dims[0], axis.names[0] if axis and not axis.grid else origin.dims[1]
        return replace(origin, source=None, col_axis=axis, dims=dims)

    def plan(self, engine: Engine) -> Plan:
        tol, may_be_incremental = self.options.tol, self.options.solving.n_iter is None
        ranks = [self.cap] if tol is None else _ceilings_to_try(min(_FIRST_CEILING, self.cap), 0)
        # In a search, dask-ml's start would only be one more pass.
        return naming_the_cause(
            lambda matrix: plan_svd(
                matrix, ranks, engine, dask_ml=tol is None, incremental=may_be_incremental
            ),
            self.input.loaded(engine),
        )

    def solve(self, job: Job, plan: Plan) -> SVD:
        loaded, tol = replace(self.input, source=plan.route.source), self.options.tol

        def replan(wanted: int, more_than: int) -> Plan:
            ranks = _ceilings_to_try(wanted, more_than)
            return plan_svd(loaded, ranks, job.engine, earlier=plan.solver)

        def decompose(
            opened: OpenedInput, missing: Missing
        ) -> tuple[PreprocessedMatrix[SvdOptions], TruncatedSvd]:
            matrix = PreprocessedMatrix(loaded, job, plan, opened, missing, replan)
            limit: str | None
            if plan.solver.name == "incremental":
                svd, error, limit = matrix.incremental_svd(self.cap, spare=True)
            elif tol is None:
                return matrix, matrix.svd(self.cap, job.checkpoints)
            else:
                svd, error, limit = svd_to_tolerance(matrix, tol, self.cap, job.checkpoints)
            if limit:
                matrix.warn_of_miss(error, svd.rank, _REMEDIES[limit])
            return matrix, svd

        matrix, svd = open_and_run(loaded, job, plan, decompose)
        requested = self.cap if tol is None else svd.rank
        matrix.warn_of_rank(svd.rank, requested)
        left, right = matrix.singular_vectors(svd)
        U = job.deliver(left, "U", ("row", "mode"), eager=loaded.eager)
        V = job.deliver(right, "V", ("col", "mode"), eager=loaded.eager)
        origin = self.origin(loaded.source, matrix.missing)
        info = self.request() | matrix.info(svd.solver) | {"k": svd.rank, "requested_k": requested}
        info["shape"] = list(origin.shape)
        if tol is not None and self.options.k:
            info["max_k"] = self.options.k
        result = SVD((U, V), svd.s, svd.norm or None, matrix.data.fitted, origin, info)
        result._files, result._dropped = self._files, svd.dropped
        result._lists_first_files = self._files is not None
        if svd.dropped is not None:
            info["precision"] = svd.precision
        if svd.spare:
            left, right = matrix.singular_vectors(svd.spare)
            # They fit in memory already, and only an update reads them.
            eager = loaded.eager or (job.output is None and not svd.spare.U.stored)
            result._spare_U = job.deliver(left, *SPARE_U, eager=eager)
            result._spare_V = job.deliver(right, *SPARE_V, eager=eager)
        return result


def _ceilings_to_try(wanted: int, more_than: int) -> list[int]:
    """Return ``wanted``, and ever lower ranks above ``more_than``, in case it does not fit."""
    ranks = [wanted]
    while (lower := (ranks[-1] + more_than) // 2) > more_than:
        ranks.append(lower)
    return ranks
