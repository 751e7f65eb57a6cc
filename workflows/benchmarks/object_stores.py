"""``cur`` from and to an object store on loopback, with and without a delay for each request."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path

from workflows.benchmarks import problems
from workflows.benchmarks.contenders import Timed, job
from workflows.benchmarks.loopback_store import serving
from workflows.benchmarks.out_of_core import DATA, over, peak
from workflows.benchmarks.racing import race, require_same_indices
from workflows.benchmarks.report import Table
from workflows.benchmarks.time_steps import SIDE, STEPS, K

LATENCY = 0.05


def latency(folder: Path, repeats: int) -> Iterator[Table]:
    """The server runs in this process, and shares the cores with the job."""
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    table = Table("`cur` on an object store, with 50 ms for each request", ["Input"])
    field = {"center": "rows", "row_dims": ["y", "x"]}
    inputs = {
        "4 GB, chunked by rows": (problems.store(folder, *DATA), {}),
        "2 GB, a chunk for each step": (problems.field_store(folder, STEPS, SIDE), field),
    }
    for label, (path, options) in inputs.items():
        given = {"path": "s3://bucket/A.zarr", "k": K, "memory": "1GiB"} | options
        with serving(0) as near, serving(LATENCY) as far:
            near.upload(Path(path), "A.zarr")
            far.objects.update(near.objects)
            entries = {
                name: ("object_stores.cur", given | {"storage_options": store.options})
                for name, store in {"no latency": near, "50 ms": far}.items()
            }
            runs = race(entries, repeats)
        require_same_indices(*runs.values())
        cells = {
            "Over no latency (1.5)": over(runs, "50 ms", "no latency", 1.5),
            "Peak over the budget": peak(runs["50 ms"]),
        }
        table.add([label], cells)
    yield table


def cur(path: str, storage_options: dict[str, object], **options: object) -> Timed:
    """Remove the result afterwards, so that each run finds the output vacant."""
    import s3fs

    out = "s3://bucket/cur.zarr"
    yield from job("cur", path, out=out, storage_options=storage_options, **options)
    s3fs.S3FileSystem(**storage_options).rm(out, recursive=True)
