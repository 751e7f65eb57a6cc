"""Installed as users install it, the command runs outside the checkout."""

import json
import os
import platform
import shutil
import subprocess
import sys
import sysconfig
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy._core._multiarray_umath import __cpu_features__

from tests.api.checks import decaying, serial_cur
from tests.matrices import stored
from tests.systems import WINDOWS

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]
RUNNING = "{}.{}".format(*sys.version_info)


def run(*command, cwd=None, **variables):
    """Return a command's output. It cannot find the checkout through the environment."""
    environment = {
        name: value
        for name, value in os.environ.items()
        if name not in ("PYTHONPATH", "VIRTUAL_ENV")
    }
    finished = subprocess.run(
        list(map(str, command)),
        cwd=cwd,
        env=environment | variables,
        capture_output=True,
        text=True,
    )
    assert finished.returncode == 0, finished.stdout + finished.stderr
    return finished.stdout


@pytest.fixture(params=sorted({RUNNING, "3.13"}))
def python(request):
    """The running interpreter, and 3.13 from the PATH or from pyenv."""
    version = request.param
    if version == RUNNING:
        return sys.executable
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    for found in [
        shutil.which(f"python{version}"),
        *pyenv.glob(f"versions/{version}.*/bin/python"),
    ]:
        # pyenv puts a shim on the PATH even for a version that it will not run.
        if found and subprocess.run([found, "--version"], capture_output=True).returncode == 0:
            return found
    pytest.skip(f"Python {version} is not installed")


@pytest.fixture(scope="module")
def dist(tmp_path_factory):
    """The wheel is built from the source archive, so that a file missing there is missed."""
    folder = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "build", "--outdir", folder, ROOT)
    return folder


@pytest.fixture(scope="module")
def wheel(dist):
    """The wheel as it would be published, which on Linux means repaired by auditwheel."""
    (built,) = dist.glob("*.whl")
    if sys.platform != "linux" or not has_compiler():
        return built
    tools = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])  # For patchelf.
    run(sys.executable, "-m", "auditwheel", "repair", "-w", dist / "repaired", built, PATH=tools)
    (repaired,) = dist.glob("repaired/*.whl")
    assert "-py3-none-manylinux" in repaired.name
    return repaired


def has_compiler():
    return shutil.which("gcc" if WINDOWS else "cc") is not None


def runs_kernels():
    """Ask NumPy, because the checkout's own kernels may be missing for the same fault."""
    if platform.machine() not in ("x86_64", "AMD64"):
        return True
    return bool(__cpu_features__["AVX2"] and __cpu_features__["FMA3"])


@pytest.fixture
def compiler():
    if not has_compiler():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("There is no C compiler")


@pytest.fixture
def recent_processor():
    if not runs_kernels():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("The kernels need AVX2 and FMA")


@pytest.fixture
def repository():
    if not (ROOT / ".git").exists():
        pytest.skip("This is not a Git checkout")
    return f"git+{ROOT.as_uri()}"


def test_the_wheel_holds_the_package_with_its_types_and_licence_and_nothing_else(wheel):
    names = zipfile.ZipFile(wheel).namelist()
    modules = {path.relative_to(ROOT).as_posix() for path in ROOT.glob("distdeim/**/*.py")}
    assert modules | {"distdeim/py.typed"} <= set(names)
    assert any(name.endswith("/LICENSE") for name in names)
    assert [name for name in names if not name.startswith("distdeim")] == []


@pytest.mark.usefixtures("compiler")
def test_the_wheel_has_the_kernels_in_both_widths(wheel):
    names = map(Path, zipfile.ZipFile(wheel).namelist())
    libraries = [name.stem for name in names if name.suffix in (".so", ".dll")]
    assert sorted(name.rpartition("-")[2] for name in libraries) == ["4", "8"]
    assert not wheel.name.endswith("-any.whl")


def test_the_source_archive_can_be_tested_and_cited_and_holds_no_library(dist):
    with tarfile.open(next(dist.glob("*.tar.gz"))) as archive:
        names = {name.partition("/")[2] for name in archive.getnames()}
    assert {"CITATION.cff", "LICENSE", "tests/serial.py", ".ci/check_wheel.py"} <= names
    assert [name for name in names if name.endswith((".so", ".dll", ".pyc"))] == []


def test_a_package_index_would_accept_the_metadata(dist, wheel):
    run(sys.executable, "-m", "twine", "check", "--strict", wheel, *dist.glob("*.tar.gz"))


@pytest.mark.usefixtures("compiler", "recent_processor")
def test_the_wheels_kernels_load(wheel, tmp_path):
    zipfile.ZipFile(wheel).extractall(tmp_path / "site-packages")
    assert loads_kernels(sys.executable, tmp_path / "site-packages")


def assert_runs_cur(programs, folder, solver):
    A, out = decaying(400, 30), folder / "cur.zarr"
    stored(folder / "A.zarr", A, (100, 30))
    options = ["-k", 8, "-b", 3, "--svd", solver, "--out", out, "--overwrite", "--json"]
    printed = json.loads(run(programs / "distdeim", "cur", "A.zarr", *options, cwd=folder))
    assert np.array_equal([printed["rows"], printed["cols"]], serial_cur(A, 8, 3))
    assert printed["info"]["solver"] == solver


def loads_kernels(python, folder):
    """Return whether the installed package loads its library."""
    code = "from distdeim.kernels import library as l; print(l.__file__, l.compiled() is not None)"
    printed = run(python, "-c", code, cwd=folder, DISTDEIM_KERNELS="compiled")
    assert "site-packages" in printed
    return printed.split()[-1] == "True"


def test_a_new_environment_runs_cur(python, wheel, repository, tmp_path):
    """The three installations share their dependencies, which take most of the time."""
    environment = tmp_path / "environment"
    run(python, "-m", "venv", environment)
    programs = environment / ("Scripts" if WINDOWS else "bin")
    install = [programs / "python", "-m", "pip", "install", "--no-compile"]
    reinstall = [*install, "--force-reinstall", "--no-deps", "--no-cache-dir", repository]
    expects_kernels = has_compiler() and runs_kernels()
    try:
        run(*install, wheel, cwd=tmp_path)
        assert loads_kernels(programs / "python", tmp_path) == expects_kernels
        if expects_kernels:  # With no other folder on the PATH, there is no compiler.
            run(programs / "python", ROOT / ".ci/check_wheel.py", cwd=tmp_path, PATH=str(programs))
        assert_runs_cur(programs, tmp_path, "dask-ml")
        assert "block-qr" in run(programs / "distdeim", "info", "cur.zarr", cwd=tmp_path)
        if python != sys.executable:
            return  # Compiling the kernels does not depend on the interpreter.

        run(*reinstall, cwd=tmp_path)
        assert loads_kernels(programs / "python", tmp_path) == expects_kernels
        assert_runs_cur(programs, tmp_path, "streaming")

        run(*reinstall, cwd=tmp_path, CC="false")
        assert not loads_kernels(programs / "python", tmp_path)
        assert_runs_cur(programs, tmp_path, "exact")
    finally:
        shutil.rmtree(environment)  # About a gigabyte, and pytest keeps its last folders.
