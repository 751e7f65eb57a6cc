import numpy as np
import pytest
import xarray as xr

from tests.matrices import gaussian


@pytest.fixture
def sea(ocean):
    ocean.lat.attrs["units"] = "degrees_north"
    return (ocean + 280).rename("sst").assign_attrs(units="K")


@pytest.fixture
def currents(sea):
    """Two variables with their own grids, masks and units."""
    depth = xr.DataArray(gaussian(12, 2 * 6, seed=1).reshape(12, 2, 6), dims=("time", "z", "lat"))
    depth[:, 1, 4] = np.nan
    return xr.Dataset({"t": sea, "u": (100 * depth).assign_attrs(units="cm/s")}, {"z": [5, 50]})
