"""The public functions: check the options, plan the job, run it."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

from distdeim.api.cur_job import CurJob, cur
from distdeim.api.loading import load
from distdeim.api.select_job import SelectJob, select
from distdeim.api.svd_job import SvdJob, svd
from distdeim.job import Job

__all__ = ["cur", "load", "plan", "select", "svd"]

_TASKS: dict[str, tuple[Callable[..., Any], Callable[..., Job]]] = {
    "select": (select, SelectJob),
    "svd": (svd, SvdJob),
    "cur": (cur, CurJob),
}


def plan(task: str, data: Any, **options: Any) -> dict[str, Any]:
    """Check a call of the function named ``task`` and return its plan, without running it."""
    with new_job(task, data, **options) as job:
        return job.plan


def new_job(task: str, data: Any, **options: Any) -> Job:
    """Check the options of such a call and open its input. Entering the job plans it."""
    function, job_type = _TASKS[task]
    call = inspect.signature(function).bind(data, **options)
    call.apply_defaults()
    return job_type(**call.arguments)
