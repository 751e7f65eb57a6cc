"""The kernels are compiled, and the wheel is tagged, as each system needs."""

import sys
import zipfile
from pathlib import Path
from types import SimpleNamespace

import pytest
from hatchling.builders.wheel import WheelBuilder

import hatch_build

ROOT = Path(__file__).parents[1]


@pytest.fixture
def target_on(monkeypatch):
    def find(system, interpreter, machine="x86_64", **variables):
        monkeypatch.setattr(hatch_build, "sys", SimpleNamespace(platform=system))
        monkeypatch.setattr(hatch_build, "os", SimpleNamespace(getenv=variables.get))
        monkeypatch.setattr(hatch_build.sysconfig, "get_platform", lambda: interpreter)
        monkeypatch.setattr(hatch_build.platform, "machine", lambda: machine)
        return hatch_build.find_target()

    return find


@pytest.mark.parametrize(
    ("interpreter", "machine", "wanted", "release", "built_for"),
    [
        ("macosx-10.9-universal2", "arm64", "", "11.0", "arm64"),
        ("macosx-10.9-universal2", "x86_64", "", "10.9", "x86_64"),
        ("macosx-14.5-arm64", "arm64", "", "14.0", "arm64"),
        ("macosx-15-arm64", "arm64", "", "15.0", "arm64"),
        ("macosx-10.9-x86_64", "arm64", "10.13", "10.13", "x86_64"),
    ],
)
def test_a_mac_wheel_is_tagged_for_what_is_compiled(
    target_on, interpreter, machine, wanted, release, built_for
):
    target = target_on("darwin", interpreter, machine, MACOSX_DEPLOYMENT_TARGET=wanted)
    assert target.tag == f"macosx_{release.replace('.', '_')}_{built_for}"
    assert target.compiler[-3:] == ["-arch", built_for, f"-mmacosx-version-min={release}"]


def test_windows_gets_a_dll_that_assumes_no_aligned_stack(target_on):
    target = target_on("win32", "win-amd64", CC=r'"C:\My tools\gcc.exe" -g')
    assert (target.suffix, target.tag) == (".dll", "win_amd64")
    assert target.compiler[:3] == [r"C:\My tools\gcc.exe", "-g", "-Wa,-muse-unaligned-vector-move"]


def build_without_compiler(folder, monkeypatch):
    monkeypatch.setenv("CC", f'"{sys.executable}" -c exit(1)')
    return next(WheelBuilder(str(ROOT)).build(directory=str(folder), versions=["standard"]))


def test_without_a_compiler_the_wheel_is_pure_python(tmp_path, monkeypatch):
    monkeypatch.delenv("DISTDEIM_REQUIRE_KERNELS", raising=False)
    wheel = build_without_compiler(tmp_path, monkeypatch)
    assert wheel.endswith("-py3-none-any.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert [name for name in archive.namelist() if "libkernels" in name] == []


def test_a_wheel_that_is_to_be_published_fails_without_its_kernels(tmp_path, monkeypatch):
    monkeypatch.setenv("DISTDEIM_REQUIRE_KERNELS", "1")
    with pytest.raises(RuntimeError, match="The kernels did not compile"):
        build_without_compiler(tmp_path, monkeypatch)
    assert list(tmp_path.iterdir()) == []
