"""Choose the scheduler for a job."""

from __future__ import annotations

import sys
from typing import Any

from distdeim.engine.base import Engine
from distdeim.engine.memory import DEFAULT_SHARE, free_memory, parse_memory
from distdeim.engine.planned import PlannedEngine
from distdeim.engine.threads import ThreadEngine
from distdeim.errors import InputError, abbreviated


def open_engine(client: Any, memory: object) -> Engine:
    """Use the given client or address, else the active client, else threads.

    Within a Dask task the default is that task's own thread, with its share of the worker's memory.
    """
    budget = parse_memory(memory)
    if isinstance(client, PlannedEngine):
        planned = PlannedEngine(client.workers, client.threads, client.limit)
        planned.memory = budget or planned.memory
        return planned
    # Without ``distributed`` loaded no client can be active, and importing it is slow.
    if client is None and "distributed" in sys.modules:
        from distributed import default_client

        from distdeim.engine.workers import hosting_worker

        try:
            client = default_client()
        except ValueError:
            client = None
        # An input that was persisted from within the task needs the cluster.
        if (worker := hosting_worker()) and not (
            client and client is worker._client and client.futures
        ):
            limit = worker.memory_manager.memory_limit or free_memory()
            return ThreadEngine(budget or int(limit * DEFAULT_SHARE / worker.state.nthreads), 1)
    if client is None:
        return ThreadEngine(budget)

    from distributed import Client

    from distdeim.engine.cluster import ClusterEngine

    if not isinstance(client, Client | str):
        raise InputError(
            f"client={abbreviated(client)} is neither a Dask client nor a scheduler's address."
        )
    return ClusterEngine(client, budget)
