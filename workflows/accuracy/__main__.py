"""``python -m workflows.accuracy``."""

from __future__ import annotations

from pathlib import Path

import click

from workflows.accuracy import refining, sensors


@click.command()
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
def main(data: Path) -> None:
    """Print the tables of docs/explanation/accuracy.md, from the public matrices in DATA."""
    click.echo(f"{sensors.oversampling(data)}\n")
    for table in (refining.jester(data), *refining.gains(data), refining.tolerances(data)):
        click.echo(f"{table}\n")


if __name__ == "__main__":
    main()
