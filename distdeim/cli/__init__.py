"""The ``distdeim`` command. Its modules import NumPy and Dask only once a command runs."""

import click

from distdeim.cli import commands, demo
from distdeim.cli.terminal import Program
from distdeim.version import __version__

_SETTINGS = {"help_option_names": ["-h", "--help"]}


@click.group(cls=Program, commands=[*commands.COMMANDS, demo.demo], context_settings=_SETTINGS)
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
