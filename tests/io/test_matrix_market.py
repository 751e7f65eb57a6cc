import bz2
import gzip

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from tests.io.reading import dense, is_sparse, open_source, read, refused, sparse_matrix

BANNER = "%%MatrixMarket matrix coordinate real general\n"
TEXT = BANNER + "% café\n2 3 2\n1 1 1.5\n2 3 -2e3\n"
VALUES = [[1.5, 0, 0], [0, 0, -2000]]


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
@pytest.mark.parametrize("field", ["real", "integer", "complex"])
def test_every_kind_that_scipy_writes_is_read_back(tmp_path, sparse, symmetry, field):
    A = (sparse_matrix(6, 6).toarray() * 100).round()
    A = {"real": A / 8, "integer": A.astype(int), "complex": A + 2j * A[::-1]}[field]
    mirror = {"general": 0, "symmetric": A.T, "skew-symmetric": -A.T, "hermitian": A.T.conj()}
    A = A + mirror[symmetry]
    scipy.io.mmwrite(
        tmp_path / "a.mtx", scipy.sparse.coo_array(A) if sparse else A, symmetry=symmetry
    )
    source = open_source(tmp_path / "a.mtx")
    assert is_sparse(source) == sparse
    assert_array_equal(dense(source), A)


@pytest.mark.parametrize(
    "contents",
    [
        gzip.compress(TEXT.encode(), mtime=0),
        bz2.compress(TEXT.encode()),
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("cp1252"),
        TEXT.replace("\n", " \r\n\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.replace(" ", "\t").rstrip().encode(),
        TEXT.replace("2e3", "2D+03").upper().encode(),
        TEXT.replace("-", "\u2212").encode(),
    ],
)
def test_the_way_it_was_saved_does_not_matter(tmp_path, contents):
    (tmp_path / "a").write_bytes(contents)
    assert_array_equal(read(tmp_path / "a"), VALUES)


@pytest.mark.parametrize(
    ("text", "pattern"),
    [
        (TEXT.replace("1.5", "1,5"), "Line 4.*'1 1 1,5'.*decimal point"),
        (TEXT.replace("1.5", "1.5 7"), "Line 4"),
        (TEXT.replace("1 1 1.5", "0 1 1.5"), "Line 4.*a row from 1 to 2"),
        (TEXT.replace("2 3 -2e3", "2 4 1"), "Line 5.*a column from 1 to 3"),
        (TEXT.replace("2 3 -2e3\n", "2 3"), "Line 5.*truncated"),
        (TEXT.replace("2 3 -2e3\n", ""), "claims 2 entries, but holds 1"),
        (TEXT + "1 2 3\n", "claims 2 entries, but holds more"),
        (BANNER + "9 9 999999999999\n1 1 1\n", "large enough for only"),
        (BANNER + "2000000000 2000000000 1\n1 1 1\n", "claims the shape"),
        (BANNER.replace("coordinate", "array") + "99999999 99999999\n1\n", "large enough"),
        (BANNER + "0 3 0\n", "empty"),
        (BANNER, "where its size belongs"),
        ("2 3 2\n1 1 1\n", "not the banner"),
        (TEXT.replace("general", "symmetric"), "but is 2 x 3"),
        (BANNER.replace("general", "symmetric") + "2 2 2\n1 2 5\n2 1 5\n", "mirror images"),
    ],
)
def test_a_faulty_file_is_refused_with_the_place(tmp_path, text, pattern):
    (tmp_path / "a.mtx").write_text(text, "utf-8")
    refused(tmp_path / "a.mtx", pattern)


def test_a_truncated_gzip_is_refused(tmp_path):
    (tmp_path / "a.mtx.gz").write_bytes(gzip.compress(TEXT.encode())[:-12])
    refused(tmp_path / "a.mtx.gz", "truncated")


def test_a_matrix_without_entries_is_all_zeros(tmp_path):
    (tmp_path / "a.mtx").write_text(BANNER + "2 3 0\n")
    assert_array_equal(read(tmp_path / "a.mtx"), np.zeros((2, 3)))


@settings(max_examples=60)
@given(
    n=st.integers(1, 12),
    dtype=st.sampled_from(["f4", "f8", "c16", "i1", "i8", "u4", "pattern"]),
    symmetric=st.booleans(),
    sparse=st.booleans(),
    seed=st.integers(0, 999),
)
def test_what_scipy_writes_is_read_as_scipy_reads_it(
    tmp_path, kernels, n, dtype, symmetric, sparse, seed
):
    A = 60 * sparse_matrix(n, n if symmetric else n + 2, seed).toarray()
    A = (A + A.T if symmetric else A).astype(float if dtype == "pattern" else dtype)
    options = {"field": "pattern"} if dtype == "pattern" and sparse else {}
    scipy.io.mmwrite(
        path := tmp_path / "a.mtx", scipy.sparse.coo_array(A) if sparse else A, **options
    )
    expected = scipy.io.mmread(path, spmatrix=False)
    assert_array_equal(read(path), expected.toarray() if sparse else expected)


@pytest.mark.slow
@pytest.mark.parametrize("last", ["2 2.5 7", "2 2 1.234.567", "2 2 7.5E", "2 2 1.0-100", "2 2 7 1"])
def test_a_line_that_scipy_would_misread_is_named_wherever_it_stands(tmp_path, kernels, last):
    start = BANNER + "3 3 30001\n" + "1 1 1.0000\n" * 30000
    (path := tmp_path / "a.mtx").write_text(f"{start}{last}\n")
    refused(path, "Line 30003")


@pytest.mark.parametrize("line", ["2 2.0 7.5", "2.0e0 2 +7.5", "2 2 .75D1 % checked"])
def test_a_number_in_another_spelling_keeps_its_value(tmp_path, kernels, line):
    text = BANNER.replace("real", "integer") + f"2 2 2\n1 1 1\n{line}\n"
    (path := tmp_path / "a.mtx").write_text(text)
    assert_array_equal(read(path), [[1, 0], [0, 7.5]])


@pytest.mark.parametrize("value", ["1/2", "3*2", "5$", "1e--2", "1e,2", "7(1)"])
def test_a_number_is_not_cut_short_at_a_stray_mark(tmp_path, kernels, value):
    (path := tmp_path / "a.mtx").write_text(f"{BANNER}2 2 2\n1 1 1\n2 2 {value}\n")
    refused(path, "Line 4")


def test_the_last_index_of_a_pattern_may_have_an_exponent(tmp_path, kernels):
    text = BANNER.replace("real", "pattern") + "2 10 2\n1 1e+01\n2 2\n"
    (path := tmp_path / "a.mtx").write_text(text)
    assert np.argwhere(read(path)).tolist() == [[0, 9], [1, 1]]


def test_entries_in_the_order_of_rows_may_repeat_skip_rows_and_run_backwards(tmp_path):
    banner = "%%MatrixMarket matrix coordinate real general\n5 3 5\n"
    (tmp_path / "a.mtx").write_text(banner + "2 3 1\n2 1 2\n2 3 4\n4 2 8\n4 1 16\n")
    expected = [[0, 0, 0], [2, 0, 5], [0, 0, 0], [16, 8, 0], [0, 0, 0]]
    assert_array_equal(read(tmp_path / "a.mtx"), expected)
