"""Run contenders in turn, each in a new process, and take medians."""

from __future__ import annotations

import json
import os
import statistics
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[2]
#: A contender's name, after its module unless that is ``contenders``, and its options.
Entry = tuple[str, dict[str, Any]]
Record = dict[str, Any]
#: Some machines hold OpenBLAS to an older kernel with these, which would slow LAPACK alone.
_PINS = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")


def python(*arguments: str) -> bytes:
    """Run Python as a user would, and return its output."""
    variables = {name: value for name, value in os.environ.items() if name not in _PINS}
    command = [sys.executable, *arguments]
    return subprocess.check_output(command, cwd=ROOT, env=variables)


def run_once(entry: Entry) -> Record:
    output = python("-m", "workflows.benchmarks.contenders", entry[0], json.dumps(entry[1]))
    return json.loads(output.splitlines()[-1])


def race(entries: Mapping[str, Entry], repeats: int) -> dict[str, Record]:
    """Return each contender's first record, with the median time and the highest peak.

    Only the first run goes on to measure the ``errors`` that an entry names.
    """
    runs: dict[str, list[Record]] = {label: [] for label in entries}
    for turn in range(repeats):
        for label, (name, options) in entries.items():
            runs[label].append(run_once((name, options | {"errors": []} if turn else options)))
            print(f"  {label}: {runs[label][-1]['seconds']:.2f} s", file=sys.stderr)
    return {
        label: {
            **records[0],
            "seconds": statistics.median(record["seconds"] for record in records),
            "peak": max(record["peak"] for record in records),
        }
        for label, records in runs.items()
    }


def require_same_indices(*records: Record) -> None:
    """A faster way to another answer does not count."""
    if any(record["indices"] != records[0]["indices"] for record in records):
        raise SystemExit("Runs that must agree selected different indices.")
