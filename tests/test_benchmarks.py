"""The benchmark's peers and floors compute what they are said to."""

import os

import numpy as np
import pytest
import zarr

from workflows.benchmarks import contenders, problems, racing


def test_only_the_benchmarks_processes_lose_the_pins_of_openblas(monkeypatch):
    monkeypatch.setenv("OPENBLAS_CORETYPE", "Haswell")
    monkeypatch.setenv("OPENBLAS_L2_SIZE", "256")
    seen = racing.python("-c", "import os; print(*os.environ)").decode().split()
    assert "PATH" in seen
    assert not {"OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"} & set(seen)
    assert os.environ["OPENBLAS_CORETYPE"] == "Haswell"


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_plain_pass_multiplies_by_the_gram_matrix(tmp_path, dtype):
    path = problems.store(tmp_path, "data", (600, 40), (200, 40), dtype)
    A, sketch = zarr.open_array(path)[:], np.random.default_rng(0).standard_normal((40, 8), "f4")
    for call in contenders.floor(path, width=8):
        np.testing.assert_allclose(call(), A.T @ (A @ sketch), atol=1)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_librla_recipe_gives_the_best_core_in_the_inputs_precision(tmp_path, dtype):
    pytest.importorskip("librla")
    path = problems.dense(tmp_path, 3000, 60, dtype)
    (factors,) = [call() for call in contenders.librla_cur(path, 10)]
    A, C, M, R = factors
    assert M.dtype == dtype
    np.testing.assert_allclose(np.linalg.svdvals(A) * np.arange(1, 61), 1, rtol=0.1)
    best = np.linalg.pinv(C) @ A @ np.linalg.pinv(R)
    error = np.linalg.norm(A - C @ best @ R) / np.linalg.norm(A)
    assert factors.error("fro") == pytest.approx(error, rel=1e-4)
