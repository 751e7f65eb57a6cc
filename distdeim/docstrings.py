"""The descriptions that several public functions or classes share.

A docstring in the source describes only what is particular to its function or class. On import,
``with_shared_entries`` adds the rest from the texts below, which are in numpydoc's format.
"""

import inspect
import re
from collections.abc import Callable
from typing import TypeVar

Documented = TypeVar("Documented", bound=Callable[..., object])

_SELECTION = """
b : int or "auto", default=10
    The block size, which is how many basis vectors the block and adaptive methods process
    at a time. It need not divide k, and a value above k means a single block. With
    ``"auto"``, which only the adaptive methods take, the size of each block is chosen from
    the residual.
exact : bool, default=True
    If True, the indices are the same as the serial algorithm's, however the input is
    chunked. If False, each block takes the winners of one round of tournament pivoting.
    That needs less communication, but the indices then depend on the chunks. This option
    concerns the selection only, and has nothing to do with the SVD solver ``"exact"``.
delta : float, default=0.01
    The tolerance of the MaxVol methods. They exchange rows as long as an interpolation
    coefficient exceeds 1 + ``delta`` in magnitude.
rho : float, default=0.95
    The threshold of the adaptive methods, above 0 and at most 1. They take a block step if
    the second largest magnitude in the next residual is at least ``rho`` times the largest,
    and otherwise a single DEIM step.
"""

_CUR = """
refine : bool, default=False
    Whether to exchange rows and columns after the selection, to lower the error. This
    takes a few more passes over the matrix, and never raises the Frobenius error. See
    :doc:`/how-to/lower-error`.
svd : Solver, SVD or PathOrUrl, default="auto"
    Where the singular vectors come from. Pass the name of a solver of :func:`distdeim.svd`,
    an :class:`~distdeim.SVD` of this matrix, or the path of a stored one. A given SVD brings
    its own ``gaps``, ``center``, ``scale`` and ``weights``.
include_rows : RowList, optional
    Rows that must be selected, in any form that ``include`` of :func:`~distdeim.select`
    takes. They come first, and count towards k.
exclude_rows : RowList, optional
    Rows that must not be selected. They are still approximated, and count in the error.
include_cols : RowList, optional
    Columns that must be selected. They come first, and count towards k.
exclude_cols : RowList, optional
    Columns that must not be selected.
"""

_SOLVER = """
seed : int, default=0
    The seed of the randomized steps. The same seed gives the same result.
n_iter : int, optional
    The number of power iterations of a randomized solver, each of which takes one pass over
    the matrix. The default is 2, but :func:`~distdeim.cur` makes none when it takes its two-pass
    route, as it does by default. Raise it if the singular values decay slowly.
n_oversamples : int, optional
    How many vectors beyond k the solver works with. In :func:`distdeim.svd`, the randomized
    solvers take k / 2 by default, but at least 20. The incremental solver takes k + 20 by
    default, and never fewer than 20.
"""

_PREPROCESSING = """
gaps : {"fill"}, optional
    With ``"fill"``, scattered NaN in a dense matrix are filled from a low-rank model, which
    takes many more passes. Known values are not changed. By default, scattered NaN are an
    error. Rows and columns that are NaN throughout, such as land in an ocean field, need no
    option: they are left out, with a warning.
center : {"rows", "columns", "months"}, optional
    ``"rows"`` subtracts from each row its own mean. If the columns are snapshots in time,
    this removes the time mean and leaves the anomalies, as is usual for EOFs and POD.
    ``"columns"`` subtracts from each column its own mean, as PCA does for a table of samples
    by features. The centred matrix is never formed, so a sparse matrix needs no more memory.
    ``"months"`` removes the seasonal cycle: it subtracts from each row its own mean for each
    calendar month. This needs a dense matrix whose columns have dates, in any calendar.
scale : {"variables", "rows", "columns"}, optional
    ``"variables"`` divides each of the variables that ``key`` stacks by one number, so that
    the variances of its rows add up to 1, before any weights. ``"rows"`` and ``"columns"``
    divide each row or each column by its standard deviation about its mean (``ddof=0``), after
    any centring, and leave a constant one as it is. Sparse input stays sparse.

    The factors come back in the units of the input. The singular vectors U and V are
    therefore orthonormal only after division by the scales of the rows or columns, and
    indices are selected from those divided vectors.
weights : WeightsLike, optional
    The matrix W of the inner product ⟨x, y⟩ = xᴴ W y between columns. All errors are measured
    in it, and without ``scale`` the left singular vectors satisfy Uᴴ W U = I. Pass one of these:

    - ``"coslat"``, for the cosine of each row's latitude. On a rotated grid, this is the
      grid's own latitude.
    - ``"volume"``, for the sizes of the cells of :doc:`the input's mesh </reference/meshes>`.
      A node gets an equal share of each cell that it belongs to.
    - The size of each row's cell, not its square root. Sizes with labels are matched to the
      rows by :doc:`those labels </reference/labels>`. They must be finite and not negative,
      but may be NaN on rows without data. A row of weight zero takes no part in the fit,
      and its entries of U are computed as A V / σ.
    - A sparse mass matrix that is real, symmetric and positive definite, in the order of
      the rows. It is held :doc:`in addition </reference/limits>` to ``memory``. Both A and W A
      are then kept as dense matrices, in memory or in ``scratch``.
    - A file of cell sizes or of a mass matrix, such as ``"area.npy"``, ``"sizes.csv"``,
      ``"grid.nc:area"`` or ``"matrices.mat:M"``.

    If the rows are nodes by components, sizes or a mass matrix for the nodes apply to every
    component.
"""

_READING = """
key : str or sequence of str, optional
    The name of the array to read, if the file or group holds several. With several names,
    the variables are stacked on top of each other as rows. A pattern such as
    ``"Function/u/*"`` joins an array for each time step. In CSV files that hold one step
    each, ``"U"`` picks the column ``U``, or the components ``U:0``, ``U:1`` and ``U:2``.
row_dims : str, int or sequence of these, optional
    The names or numbers of the dimensions that form the rows, such as ``("lat", "lon")``.
    They are flattened in C order, and the other dimensions form the columns. For a matrix,
    ``row_dims=1`` transposes it.
csv : dict, optional
    How to read a text table whose layout is not detected, such as ``{"header": True}``.
    :doc:`/reference/inputs` lists the settings.
join : {"runs", "rows"}, optional
    What several files are, if they are not consecutive times. ``"runs"`` puts parameter runs
    or ensemble members side by side, and labels the columns by (run, time). ``"rows"`` stacks
    the pieces of one field, such as a file for each MPI rank. In a list, a run or a piece may
    be a pattern that finds a file for each step.
"""

_RUNNING = """
memory : int or str, optional
    The working memory of this process, or of each worker of a cluster, in bytes or as text
    such as ``"2GiB"``. The default is half of the free memory, or half of a worker's memory
    limit. See :doc:`/reference/limits`.
client : distributed.Client or str, optional
    The Dask client to run on, or the address of a scheduler. By default, the active client
    is used if there is one, and otherwise the threads of this process. See
    :doc:`/reference/clusters`.
out : PathOrUrl, optional
    A Zarr group in which to store the result and the checkpoints, for
    :func:`~distdeim.load` to open. Repeating the call resumes an interrupted job, or returns
    the stored result of a finished one.
overwrite : bool, default=False
    Whether to replace a different result that ``out`` already holds.
scratch : PathOrUrl, optional
    A folder or URL for temporary arrays that do not fit in memory. Every worker must be able
    to reach it. By default they go into ``out``, or else into the system's temporary folder.
storage_options : dict, optional
    Options for the fsspec file system of a URL, such as ``{"anon": True}``.
progress : bool, optional
    Whether to show progress bars. By default, terminals and notebooks show a bar for each
    stage that lasts longer than half a second.
"""

_FITTED = """
mean : numpy.ndarray, dask.array.Array or None
    The means that ``center`` subtracted, of shape (m,) for ``"rows"`` and (n,) for
    ``"columns"``. For ``"months"`` they are the climatology, of shape (m, 12), from January on
    and with NaN for a month without snapshots. It is None without centring.
scale : numpy.ndarray, dask.array.Array or None
    The divisors that the option ``scale`` found, of shape (n,) for ``"columns"`` and
    otherwise (m,). It is None without scaling.
weights : numpy.ndarray, dask.array.Array, sparse array or None
    The weight of each row, or the mass matrix. It is None without weights.
"""

_FORMATS = """
    The usual input is the path or URL of a file such as Zarr, NetCDF, HDF5, ``.npy``, MATLAB,
    Matrix Market, Parquet or CSV; a solver's output on a mesh, such as VTK, XDMF, Exodus or
    OpenFOAM; a glob pattern, folder or list of files, which are joined along the columns; or a
    NumPy, SciPy sparse, Dask, Zarr, xarray, pandas or AnnData object.
    The input is never modified. See :doc:`/reference/inputs`.
"""

_COMMON_INFO = """
    Every result's ``info`` also holds the options that decided the answer, under their own
    names, and these keys:

    - ``"shape"`` is the shape of the input as a matrix.
    - ``"plan"`` is a dict that says how the input was read and why, and how much memory and
      scratch space that was expected to take.
    - ``"passes"`` counts the reads of the whole input, and ``"rounds"`` the times that this
      process waited for the workers.
    - ``"seconds"`` is the total time, and ``"stages"`` has the time of each stage.
    - ``"versions"`` has the versions of distdeim, Python and the main libraries.
"""


def _entries(text: str) -> dict[str, str]:
    """Split the body of a section into its entries, by name. Each starts at the margin."""
    entries = re.split(r"\n+(?=\S)", text.strip("\n"))
    return {entry.partition(" :")[0]: entry for entry in entries if entry}


#: Whole entries. A docstring's own entry of the same name is used instead.
PARAMETERS = _entries(_SELECTION + _CUR + _SOLVER + _PREPROCESSING + _READING + _RUNNING)
ATTRIBUTES = _entries(_FITTED)
#: Paragraphs that follow a docstring's own entry of this name.
_ENDINGS = dict.fromkeys(("basis", "data", "element_terms", "matrix", "snapshots"), _FORMATS)
_ENDINGS["info"] = _COMMON_INFO


def with_shared_entries(documented: Documented) -> Documented:
    """Complete the sections Parameters and Attributes of a function's or a class's docstring.

    Parameters gets an entry for each name in the signature, in the signature's order. Attributes
    gets the shared attributes that the class has. A section that is absent is not added.
    """
    if documented.__doc__ is None:  # Python runs with -OO.
        return documented
    # The pieces are the summary, and then each section's title and body in turn.
    pieces = re.split(r"\n\n([\w ]+\n-{3,})\n", inspect.cleandoc(documented.__doc__))
    text = pieces[0]
    for title, body in zip(pieces[1::2], pieces[2::2], strict=True):
        if title.startswith("Parameters"):
            body = _completed(body, PARAMETERS, list(inspect.signature(documented).parameters))
        elif title.startswith("Attributes"):
            inherited = [name for name in ATTRIBUTES if hasattr(documented, name)]
            names = dict.fromkeys([*_entries(body), *inherited])
            body = _completed(body, ATTRIBUTES, sorted(names, key=lambda name: name == "info"))
        text += f"\n\n{title}\n{body}"
    documented.__doc__ = text + "\n"
    return documented


def _completed(body: str, shared: dict[str, str], names: list[str]) -> str:
    """Return a section's body with an entry for each of the names that has a description.

    An entry for any other name is kept, so that the validation of the docstrings reports it.
    """
    own = _entries(body)
    for name in own.keys() & _ENDINGS.keys():
        own[name] += "\n" + _ENDINGS[name].rstrip()
    entries = shared | own
    return "\n".join(entries[name] for name in dict.fromkeys([*names, *own]) if name in entries)
