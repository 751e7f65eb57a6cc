"""The ``distdeim`` command. Its modules import NumPy and Dask only once a command runs."""

from __future__ import annotations

import click

from distdeim.cli import commands, demo, predict, run
from distdeim.cli.endings import Program
from distdeim.version import __version__


@click.group(cls=Program, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, message="distdeim %(version)s")
def main() -> None:
    """Block DEIM, CUR factorization and sensor placement for matrices larger than memory.

    \b
    distdeim cur data.csv -k 10
    distdeim place sst.nc -n 20 --row-dims lat,lon --out sensors.zarr
    distdeim predict sensors.zarr readings.csv --out field.nc
    distdeim select U.zarr -k 200 --memory 2GiB --json

    Results go to stdout; progress and warnings go to stderr. The exit status is 2 for bad input,
    1 for a failure, and 130 or 143 for a job that was stopped.
    """


main.add_command(commands.select)
main.add_command(commands.svd)
main.add_command(commands.cur)
main.add_command(commands.place)
main.add_command(predict.predict)
main.add_command(commands.info)
main.add_command(commands.convert)
main.add_command(run.run)
main.add_command(demo.demo)
