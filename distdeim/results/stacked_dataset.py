"""A Dataset with a MultiIndex that can still be saved. Importing this module needs xarray."""

from typing import Any

import xarray

from distdeim.results.conventions import without_stacking


class StackedDataset(xarray.Dataset):  # type: ignore[no-untyped-call]
    """The result of a stacked input. Files get the levels of its MultiIndex as coordinates.

    A plain Dataset can either be unstacked or be written, and every result must be writable.
    """

    __slots__ = ()

    def to_netcdf(self, *args: Any, **kwargs: Any) -> Any:
        """Write a NetCDF file, with the arguments of ``xarray.Dataset.to_netcdf``."""
        return xarray.Dataset.to_netcdf(without_stacking(self), *args, **kwargs)

    def to_zarr(self, *args: Any, **kwargs: Any) -> Any:
        """Write a Zarr store, with the arguments of ``xarray.Dataset.to_zarr``."""
        return xarray.Dataset.to_zarr(without_stacking(self), *args, **kwargs)
