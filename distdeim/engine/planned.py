"""A cluster that has not been started, for which a job can be planned but not run."""

from __future__ import annotations

from typing import Any, NoReturn

from distdeim.engine.base import Engine
from distdeim.engine.memory import DEFAULT_SHARE


class PlannedEngine(Engine):
    """Has the resources of a cluster whose workers each have ``limit`` bytes."""

    remote = True

    def __init__(self, workers: int, threads: int, limit: int) -> None:
        super().__init__()
        self.workers, self.threads, self.limit = workers, threads, limit
        self.memory = int(limit * DEFAULT_SHARE)

    def __exit__(self, *exception: object) -> None:
        """Nothing was started."""

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise RuntimeError("A planned cluster runs nothing")

    run = share = place = _refuse
