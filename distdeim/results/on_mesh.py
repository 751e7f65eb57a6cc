"""Results as fields on the input's mesh: what ``to_pyvista`` returns, and VTK's files of it."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any
from xml.etree import ElementTree

import numpy as np

from distdeim.arrays import Array, Factor, Indices, is_dask
from distdeim.errors import InputError, StorageError
from distdeim.io.formats.meshes.files import require_vtk
from distdeim.io.snapshots import Snapshots
from distdeim.labels import geography
from distdeim.labels.axes import Places
from distdeim.labels.mesh import CELL, Lists, Mesh
from distdeim.linalg.expansion import blank_block
from distdeim.preprocessing import Inverse, is_mass
from distdeim.results.origin import Origin
from distdeim.runtime.disk import atomic_write
from distdeim.runtime.slabs import dense
from distdeim.runtime.source import LazyMatrix

if TYPE_CHECKING:
    from pyvista import UnstructuredGrid

#: The endings of the files that hold an unstructured grid, and of VTK's files that cannot.
GRID_SUFFIXES = ".vtu", ".vtk", ".vtkhdf"
OTHER_VTK_SUFFIXES = ".pvd", ".pvtu", ".vti", ".vtm", ".vtp", ".vtr", ".vts", ".xdmf"
#: VTK writes names into XML as they are, so these characters would end an attribute or a tag.
_UNSAFE = re.compile(r'[<>&"/\x00-\x1f\ud800-\udfff]')
#: VTK's number for a cell of one point.
_VERTEX = 1


class MeshFields:
    """The mesh of a result's rows as a PyVista grid, to which arrays are added."""

    def __init__(self, origin: Origin) -> None:
        require_vtk("A result on its mesh")
        from distdeim.io.formats.meshes.grids import as_grid

        self._origin, self._variables = origin, origin.places(0).variables_or_whole
        self._mesh, *others = (_mesh_of(places) for _, _, places in self._variables)
        if not all(map(self._mesh.equals, others)):
            raise InputError(
                "The variables lie on different meshes, which one grid cannot hold. Use to_xarray, "
                "or compute a result for each variable."
            )
        self.grid = as_grid(self._mesh)

    def add(self, name: str, values: Factor, template: str = "{name}_{variable}") -> None:
        """Add a value for each row. The ``template`` names the array of a stacked variable."""
        filled = blank_block(np.asarray(values), self._origin.missing.rows, np.nan)
        for variable, span, places in self._variables:
            own = template.format(name=name, variable=variable) if variable else name
            self._put(own, places, _by_node(filled[span], places))

    def add_columns(self, name: str, matrix: Any, numbers: Iterable[int] | None = None) -> None:
        """Add each column of a matrix, under the name followed by its number."""
        columns = dense(matrix.compute() if is_dask(matrix) else matrix).T
        for number, column in zip(numbers or range(len(columns)), columns, strict=True):
            self.add(f"{name}_{number}", column)

    def mark(self, name: str, rows: Indices, values: Array | None = None) -> None:
        """Add an array that is zero except at the nodes or cells of these rows.

        A node with several of the rows gets the value of the first. Without ``values``, the nodes
        and cells are numbered from 1 in the order of the rows.
        """
        n_points, spots = self.grid.n_points, np.empty(len(rows), int)
        for _, span, places in self._variables:  # The cells are counted after the nodes.
            inside = (span.start <= rows) & (rows < span.stop)
            where = np.unravel_index(rows[inside] - span.start, places.shape)
            spots[inside] = where[1 if places.component_dim == 0 else 0]
            spots[inside] += n_points if _is_on_cells(places) else 0
        firsts = np.sort(np.unique(spots, return_index=True)[1])
        found = np.arange(1, len(firsts) + 1, dtype=np.int32) if values is None else values[firsts]
        marks: Array = np.zeros(n_points + self.grid.n_cells, found.dtype)
        marks[spots[firsts]] = found
        for on_cells in dict.fromkeys(_is_on_cells(places) for _, _, places in self._variables):
            if on_cells:
                self.grid.cell_data.set_array(marks[n_points:].copy(), name)
            else:
                self.grid.point_data.set_array(marks[:n_points].copy(), name)

    def add_snapshots(self, fields: Array, suffix: str = "") -> None:
        """Add fields under the names of the input's variables, numbered if there are several."""
        own = self._origin.variable or "field"
        for number, column in enumerate(fields.T):
            ending = suffix + (f"_{number}" if fields.shape[1] > 1 else "")
            self.add(own + ending, column, "{variable}" + ending)

    def _put(self, name: str, places: Places, values: Array) -> None:
        arrays = self.grid.cell_data if _is_on_cells(places) else self.grid.point_data
        name = _UNSAFE.sub("_", name)
        parts = {name: values}
        if values.dtype.kind == "c":
            parts = {f"{name}_real": values.real, f"{name}_imag": values.imag}
        for own, part in parts.items():
            while own in arrays:
                own += "_"
            arrays.set_array(np.ascontiguousarray(part), own)


def _is_on_cells(places: Places) -> bool:
    return bool(places.axis and places.axis.mesh and places.axis.names[0] == CELL)


def _by_node(values: Array, places: Places) -> Array:
    """Return a row of components for each node or cell, or a scalar for each."""
    if places.component_dim is None:
        return values
    return np.moveaxis(values.reshape(places.shape), places.component_dim, 1)


def _mesh_of(places: Places) -> Mesh:
    """Return the mesh of the rows. Rows that have only Cartesian coordinates become points."""
    axis = places.axis
    if axis and axis.mesh:
        return axis.mesh
    located = geography.cartesian(axis, places.attrs) if axis else []
    by_direction = {geography.direction(x.name, places.attrs.get(x.name, {})): x for x in located}
    count = places.node_count
    if not located or any(each.values.shape != (count,) for each in located):
        raise InputError(
            "The rows have neither a mesh nor the coordinates of scattered points. Read the "
            "solver's own files, or use to_xarray or a CSV file."
        )
    columns = [by_direction[x].values if x in by_direction else np.zeros(count) for x in "xyz"]
    vertices = Lists.of_lengths(np.ones(count, int), np.arange(count))
    return Mesh(np.stack(columns, 1).astype(float), vertices, np.full(count, _VERTEX, np.uint8))


def to_grid(result: Any, kind: str, origin: Origin, field: object) -> UnstructuredGrid:
    fields = MeshFields(origin)
    _KINDS[kind](fields, result)
    if field is not None:
        opened = Snapshots.open(field, origin, None, origin.settings.storage_options)
        data: Any = opened.source.data
        if isinstance(data, LazyMatrix):
            data = data.whole()
        values = dense(data.compute() if is_dask(data) else data)
        fields.add_snapshots(values if opened.order is None else values[opened.order])
    return fields.grid


def _selection(fields: MeshFields, selection: Any) -> None:
    fields.mark("selected", selection.indices)
    if all(places.axis and places.axis.mesh for places in selection._origin.places(0).unstacked):
        sampled: Array = np.zeros(fields.grid.n_cells, np.int32)
        sampled[selection.sample_cells()] = 1
        fields.grid.cell_data.set_array(sampled, "sampled")


def _cubature(fields: MeshFields, rule: Any) -> None:
    fields.mark("selected", rule.indices)
    fields.mark("weight", rule.indices, rule.weights)


def _svd(fields: MeshFields, svd: Any) -> None:
    fields.add_columns("mode", svd.U)
    fields.grid.field_data["singular_values"] = svd.s
    _add_transforms(fields, svd._inverse)


def _cur(fields: MeshFields, cur: Any) -> None:
    fields.mark("selected", cur.rows)
    fields.add_columns("column", cur.C, cur.cols.tolist())
    _add_transforms(fields, cur._inverse)


def _network(fields: MeshFields, network: Any) -> None:
    fields.mark("sensor", network.indices, network._numbers.astype(np.int32))
    fields.add("std", network._std()[:, 0])
    _add_transforms(fields, network._inverse)


def _add_transforms(fields: MeshFields, inverse: Inverse) -> None:
    weights = None if is_mass(inverse.weights) else inverse.weights
    vectors = {"mean": inverse.row_means, "scale": inverse.row_scale, "weights": weights}
    for name, vector in vectors.items():
        if vector is not None and vector.ndim == 2:  # It is a climatology.
            fields.add_columns(name, vector, range(1, vector.shape[1] + 1))
        elif vector is not None:
            fields.add(name, vector)


_KINDS: Mapping[str, Callable[[MeshFields, Any], None]] = {
    "selection": _selection,
    "cubature": _cubature,
    "svd": _svd,
    "cur": _cur,
    "network": _network,
}


def write_grid(grid: UnstructuredGrid, target: Path) -> None:
    """Write a file whole or not at all, in the format that its ending names."""
    from distdeim.io.formats.meshes.vtk_errors import raising_vtk_errors

    def failure(cause: object) -> StorageError:
        return StorageError(f"Cannot write '{target}': {cause}.")

    try:
        with atomic_write(target, target.suffix.lower()) as draft, raising_vtk_errors(failure):
            grid.save(draft)
    except StorageError:
        raise
    except OSError as error:
        raise failure(error.strerror or error) from error


def step_files(series: Path, count: int) -> list[Path]:
    """Return the files of a PVD series' steps, which lie beside it."""
    digits = len(str(count - 1))
    return [series.with_name(f"{series.stem}_{step:0{digits}}.vtu") for step in range(count)]


def write_series(grids: Iterator[UnstructuredGrid], times: Array, target: Path) -> None:
    """Write a file for each time, and then the PVD file that lists them."""
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    listing = ElementTree.SubElement(root, "Collection")
    for grid, time, file in zip(grids, times.tolist(), step_files(target, len(times)), strict=True):
        write_grid(grid, file)
        ElementTree.SubElement(listing, "DataSet", timestep=repr(time), file=file.name)
    ElementTree.indent(root)
    try:
        ElementTree.ElementTree(root).write(target, "utf-8", xml_declaration=True)
    except OSError as error:
        raise StorageError(f"Cannot write '{target}': {error.strerror}.") from error
