"""A pickled result of a Dask array may name the readers' modules as if they lay here."""

import os

__path__ = [os.path.join(os.path.dirname(__file__), os.pardir, "readers")]
