"""``python -m workflows.benchmarks``."""

from __future__ import annotations

import sys
from pathlib import Path

import click

from workflows.benchmarks import (
    costs,
    cubature,
    in_memory,
    many_files,
    meshes,
    object_stores,
    others,
    out_of_core,
    sensors,
    step_costs,
    text,
    time_steps,
)

SUITES = {
    "steps": time_steps.steps,
    "peers": time_steps.peers,
    "growth": time_steps.growth,
    "memory": in_memory.in_memory,
    "cur": in_memory.cur,
    "stores": out_of_core.stores,
    "latency": object_stores.latency,
    "solvers": out_of_core.solvers,
    "shapes": out_of_core.shapes,
    "sparse": others.sparse,
    "text": text.text,
    "files": many_files.files,
    "meshes": meshes.meshes,
    "sensors": sensors.sensors,
    "sites": sensors.sites,
    "rebuilding": sensors.rebuilding,
    "cubature": cubature.cubature,
    "start": others.start,
    "costs": costs.costs,
    "step-costs": step_costs.costs,
    "huge": out_of_core.huge,
}


@click.command()
@click.argument("suites", nargs=-1, type=click.Choice(list(SUITES)))
@click.option("--repeats", type=click.IntRange(1), default=3, show_default=True)
@click.option(
    "--folder",
    type=click.Path(file_okay=False, path_type=Path),
    default="build/bench",
    show_default=True,
    help="For the results, and for 50 GB of matrices that later runs reuse.",
)
def main(suites: tuple[str, ...], repeats: int, folder: Path) -> None:
    """Run the named suites, or all. The status is 1 if a target is missed."""
    folder = folder.absolute()
    folder.mkdir(parents=True, exist_ok=True)
    misses = 0
    for name in suites or SUITES:
        tables = list(SUITES[name](folder, repeats))
        text = "".join(f"{table}\n\n" for table in tables)
        click.echo(text, nl=False)
        (folder / f"{name}.md").write_text(text, "utf-8")
        if name == "memory":
            tables[0].draw(folder / "in-memory.png")
        misses += sum(table.misses for table in tables)
    click.echo(f"Targets missed: {misses}")
    sys.exit(1 if misses else 0)


if __name__ == "__main__":
    main()
