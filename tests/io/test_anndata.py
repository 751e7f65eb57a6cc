"""AnnData objects and files, made by anndata itself."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import distdeim
from tests.io.reading import dense, is_sparse, labels, open_source, sparse_matrix

anndata = pytest.importorskip("anndata")
pytestmark = pytest.mark.filterwarnings("ignore")

X = sparse_matrix()
CELLS, GENES = [f"cell {i}" for i in range(23)], [f"gene {j}" for j in range(11)]


@pytest.mark.parametrize("layout", ["toarray", "tocsr", "tocsc"])
@pytest.mark.parametrize("form", ["object", "view", "backed", "h5ad", "zarr"])
def test_anndata_gives_the_cur_of_its_matrix_with_names(tmp_path, layout, form):
    tables = {"obs": pd.DataFrame(index=CELLS), "var": pd.DataFrame(index=GENES)}
    given = anndata.AnnData(getattr(X, layout)(), layers={"twice": 2 * X}, **tables)
    if form == "view":
        given = given[np.arange(23)]
    elif form == "zarr":
        given.write_zarr(path := tmp_path / "a.zarr")
        given = path
    elif form != "object":
        given.write_h5ad(path := tmp_path / "a.h5ad")
        given = anndata.read_h5ad(path, backed="r") if form == "backed" else path
    source = open_source(given)
    assert is_sparse(source) == (layout != "toarray")
    assert_array_equal(dense(source), X.toarray())
    assert (labels(source.row_axis), labels(source.col_axis)) == (CELLS, GENES)
    assert_array_equal(dense(open_source(given, key="layers/twice")), 2 * X.toarray())
    found, expected = distdeim.cur(given, 4), distdeim.cur(X.toarray(), 4)
    assert found.row_labels == [CELLS[row] for row in expected.rows]
    assert found.col_labels == [GENES[col] for col in expected.cols]


@pytest.mark.parametrize("layout", ["toarray", "tocsr", "tocsc"])
@pytest.mark.parametrize("backed", [None, "r"])
@pytest.mark.parametrize("seed", range(2))
def test_raw_and_a_backed_x_are_read_as_anndata_reads_them(tmp_path, layout, backed, seed):
    A, kept = sparse_matrix(seed=seed), np.random.default_rng(seed).permutation(11)[:5]
    tables = {"obs": pd.DataFrame(index=CELLS), "var": pd.DataFrame(index=GENES)}
    whole = anndata.AnnData(getattr(A, layout)(), **tables)
    whole.raw = whole
    whole[:, kept].copy().write_h5ad(tmp_path / "a.h5ad")
    adata = anndata.read_h5ad(tmp_path / "a.h5ad", backed=backed)
    raw = open_source(adata.raw)
    assert_array_equal(dense(raw), A.toarray())
    assert (labels(raw.row_axis), labels(raw.col_axis)) == (CELLS, GENES)
    source = open_source(adata.X)
    assert is_sparse(source) == (layout != "toarray")
    assert_array_equal(dense(source), A.toarray()[:, kept])
