"""Run the main job with an installed distdeim, and compare it with the paper's plain methods.

Run this with the Python into which a wheel was installed. It needs only the package's own
dependencies, and fails unless the compiled kernels do the work. If ``DISTDEIM_DATA`` names the
folder of public matrices, it also runs on the Jester ratings.
"""

import json
import os
import runpy
import subprocess
import sysconfig
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import zarr

import distdeim
from distdeim.kernels.library import compiled

ROOT = Path(__file__).resolve().parents[1]
COMMAND = Path(sysconfig.get_path("scripts"), "distdeim")
K, B = 20, 5
plain_select = runpy.run_path(str(ROOT / "tests" / "serial.py"))["select"]


def matrices():
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.standard_normal((rows, 60))).Q for rows in (20_000, 60))
    yield "a random matrix", U * 0.8 ** np.arange(60) @ V.T
    if folder := os.environ.get("DISTDEIM_DATA"):
        with np.load(Path(folder, "jester_14116x100.npz")) as archive:
            yield "the Jester ratings", archive[archive.files[0]].astype(np.float64)


def stored(path, matrix):
    zarr.create_array(path, data=matrix, chunks=(3000, matrix.shape[1]))
    return path


def check_select(basis, folder):
    path, library = stored(folder / "U.zarr", basis), compiled()
    for method, kernel in [("block-qr", "pivot_rows"), ("block-maxvol", "maxvol")]:
        with mock.patch.object(library, kernel, wraps=getattr(library, kernel)) as calls:
            found = distdeim.select(path, K, B, method=method)
        assert calls.called, f"{method} did not use the kernel {kernel}"
        np.testing.assert_array_equal(found.indices, plain_select(basis, K, B, method))


def check_cur(A, U, V, folder):
    path, out = stored(folder / "A.zarr", A), folder / "cur.zarr"
    options = ["-k", str(K), "-b", str(B), "--svd", "exact", "--out", out, "--json"]
    printed = json.loads(subprocess.check_output([COMMAND, "cur", path, *options], cwd=folder))
    np.testing.assert_array_equal(printed["rows"], plain_select(U, K, B, "block-qr"))
    np.testing.assert_array_equal(printed["cols"], plain_select(V, K, B, "block-qr"))
    np.testing.assert_array_equal(distdeim.load(out).R, A[printed["rows"]])


def main():
    package = Path(distdeim.__file__).resolve().parent
    assert package != ROOT / "distdeim", "This is the checkout, and not an installed wheel"
    assert compiled() is not None, f"No compiled kernels load from {package}"
    print(f"distdeim {distdeim.__version__} loaded {compiled()._name}")
    for name, A in matrices():
        U, _, Vh = np.linalg.svd(A, full_matrices=False)
        with tempfile.TemporaryDirectory() as folder:
            check_select(U[:, :K], Path(folder))
            check_cur(A, U, Vh.T, Path(folder))
        print(f"select and cur pick the indices of the plain methods for {name}")


if __name__ == "__main__":
    main()
