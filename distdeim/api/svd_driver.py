"""A call of ``svd``."""

from dataclasses import replace

from distdeim.api.matrix_input import MatrixInput
from distdeim.api.plan import Plan, naming_the_cause, plan_svd
from distdeim.api.preprocessed import PreprocessedMatrix, open_and_run
from distdeim.api.problem import Problem
from distdeim.job import Job, Settings
from distdeim.linalg.routes import OpenedInput
from distdeim.linalg.svd import TruncatedSvd, svd_to_tolerance
from distdeim.options import SvdOptions
from distdeim.results.svd import SVD
from distdeim.runtime.engine import Engine
from distdeim.runtime.missing import Missing

#: The rank that the first pass of a search has room for.
_FIRST_CEILING = 40
_REMEDIES = {
    "cap": "Raise k, or tol.",
    "memory": "A higher rank does not fit. Raise memory, or tol.",
    "rank": "The rest is below the precision of its values. Raise tol.",
}


class SvdProblem(Problem[SVD]):
    result_type = SVD

    def __init__(self, matrix: object, options: SvdOptions, settings: Settings) -> None:
        self.input = MatrixInput.open(matrix, options, settings)
        super().__init__(self.input.source, options, settings)
        self.options, self.cap = options, options.k or min(self.source.shape)

    def request(self) -> dict[str, object]:
        return self.input.request()

    def plan(self, engine: Engine) -> Plan:
        tol = self.options.tol
        ranks = [self.cap] if tol is None else _ceilings_to_try(min(_FIRST_CEILING, self.cap), 0)
        # In a search, dask-ml's start would only be one more pass.
        return naming_the_cause(
            lambda matrix: plan_svd(matrix, ranks, engine, dask_ml=tol is None),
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
            if tol is None:
                return matrix, matrix.svd(self.cap, job.checkpoints)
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
        info = self.request() | matrix.info(svd.solver) | {"k": svd.rank, "requested_k": requested}
        origin = self.origin(loaded.source, matrix.missing)
        return SVD((U, V), svd.s, svd.norm or None, matrix.data.fitted, origin, info)


def _ceilings_to_try(wanted: int, more_than: int) -> list[int]:
    """Return ``wanted``, and ever lower ranks above ``more_than``, in case it does not fit."""
    ranks = [wanted]
    while (lower := (ranks[-1] + more_than) // 2) > more_than:
        ranks.append(lower)
    return ranks
