"""The names under which earlier releases pickled classes and functions that have since moved."""

import importlib
import sys
from collections.abc import Sequence
from functools import partial
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

#: Each old name with its present name, both relative to ``distdeim``. The old name's module must
#: be gone. A module that still exists imports what has left it.
MOVED = {
    "api.comparing.compare": "api.compare.compare",
    "api.decomposing.svd": "api.functions.svd.svd",
    "api.factoring.cur": "api.functions.cur.cur",
    "api.loading.load": "api.functions.load.load",
    "api.selecting.select": "api.functions.select.select",
    "files.folder.Folder": "runtime.folder.Folder",
    "matrix.missing.Missing": "runtime.missing.Missing",
    "matrix.opening.Transposed": "runtime.source.Transposed",
    "matrix.opening._read_copy": "runtime.lazy_arrays._read_copy",
    "readers.hdf5._Loaded": "io.formats.hdf5.Hdf5Array",
    "matrix.source.Axis": "labels.axes.Axis",
    "matrix.source.Coordinate": "labels.axes.Coordinate",
    "matrix.source.Source": "runtime.source.Source",
    "matrix.source.Transposed": "runtime.source.Transposed",
    "matrix.stacked.Stacked": "labels.axes.Stacked",
    "matrix.stacked.Variable": "labels.axes.Variable",
    "matrix.vectors._Formula": "runtime.lazy_arrays._Formula",
    "matrix.zarr_chunks.ZarrMatrix": "runtime.zarr_chunks.ZarrMatrix",
    "matrix.zarr_chunks._Files": "runtime.zarr_chunks._Files",
    "matrix.zarr_chunks._WholeStore": "runtime.zarr_chunks._WholeStore",
    "readers.blocks.Blocks": "io.stacking.BlockMatrix",
    "readers.dask_arrays._dense_block": "io.formats.dask_arrays._dense_block",
    "readers.dask_arrays._sparse_block": "io.formats.dask_arrays._sparse_block",
    "readers.files.File": "io.files.File",
    "readers.frames._as_surveyed": "io.formats.frames._as_surveyed",
    "readers.frames._some_columns": "io.formats.frames._some_columns",
    "readers.frames._values": "io.formats.frames._values",
    "readers.hdf5.Hdf5Array": "io.formats.hdf5.Hdf5Array",
    "readers.packing.Packing": "io.packing.Packing",
    "readers.raw.RawArray": "io.formats.raw.RawArray",
    "readers.sparse.CompressedMatrix": "io.sparse.CompressedMatrix",
    "readers.windows.Flattened": "io.stored_arrays.Flattened",
    "readers.xarray_objects._LazyVariable": "io.formats.xarray_objects._LazyVariable",
    "readers.zarr_stores._ZarrArray": "io.formats.zarr_stores._ZarrArray",
    "sensors.outages.FoldReadings": "sensors.estimate.FoldReadings",
    "store.reading._confirm": "store.result_format._confirm",
    "transforms.filling.Filling": "preprocessing.filling.Filling",
    "transforms.spreads._of_variable": "preprocessing.standardization._of_variable",
    "transforms.weights._on_grids": "preprocessing.weights._on_grids",
}


def _relative(module: str) -> str:
    """Return a module's name as ``MOVED`` has it. The readers were once within ``matrix``."""
    return module.removeprefix("distdeim.").replace("matrix.readers", "readers")


def _moved_attribute(module: str, name: str) -> object:
    """Return what a module used to hold. It serves as that module's ``__getattr__``."""
    present = MOVED.get(f"{_relative(module)}.{name}")
    if present is None:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    home, _, attribute = present.rpartition(".")
    return getattr(importlib.import_module(f"distdeim.{home}"), attribute)


class _MovedModules(MetaPathFinder, Loader):
    """Imports a module that is gone as an empty one, which forwards the names in ``MOVED``."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name.startswith("distdeim.") and any(x.startswith(f"{_relative(name)}.") for x in MOVED):
            return ModuleSpec(name, self, is_package=True)
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(_moved_attribute, module.__name__)


def install() -> None:
    """Make the old modules importable. Python asks for them only after its own search fails."""
    sys.meta_path.append(_MovedModules())
