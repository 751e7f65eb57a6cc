"""Compile the optional kernels when the package is built.

Without a compiler the package still installs, unless ``DISTDEIM_REQUIRE_KERNELS`` is set, as it is
for the wheels that are published. The kernels use the vector extensions of GCC and Clang, so
Windows needs MinGW-w64 and not Microsoft's compiler. ``CC`` names another compiler.
"""

from __future__ import annotations

import os
import platform
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_FLAGS = ["-O3", "-ffp-contract=fast", "-shared"]


class Target(NamedTuple):
    """How to compile for a platform, and how the library and the wheel are then named."""

    compiler: list[str]
    suffix: str
    tag: str


def find_target() -> Target:
    """Describe the platform that the running interpreter builds for."""
    tag = sysconfig.get_platform().replace("-", "_").replace(".", "_")
    if sys.platform == "win32":
        compiler = [word.strip('"') for word in shlex.split(os.getenv("CC", "gcc"), posix=False)]
        if "clang" not in Path(compiler[0]).name:
            # GCC spills vectors as if the stack were aligned for them, which on Windows it is not.
            compiler.append("-Wa,-muse-unaligned-vector-move")
        # Users do not have the compiler's own DLLs.
        return Target([*compiler, "-static"], ".dll", tag)
    compiler = [*shlex.split(os.getenv("CC", "cc")), "-fPIC"]
    if sys.platform != "darwin":
        return Target(compiler, ".so", tag)
    (major, minor), machine = _macos_release_and_machine()
    compiler += ["-arch", machine, f"-mmacosx-version-min={major}.{minor}"]
    return Target(compiler, ".so", f"macosx_{major}_{minor}_{machine}")


def _macos_release_and_machine() -> tuple[tuple[int, int], str]:
    """Return the oldest release of macOS to build for, and the processor."""
    _, release, machine = sysconfig.get_platform().split("-")
    if machine not in ("arm64", "x86_64"):  # A universal interpreter gets a wheel for this Mac.
        machine = platform.machine()
    release = os.getenv("MACOSX_DEPLOYMENT_TARGET") or release
    major, minor = map(int, f"{release}.0".split(".")[:2])
    if major >= 11 or machine == "arm64":  # From 11 on, pip accepts only whole releases in a tag.
        return (max(major, 11), 0), machine
    return (major, minor), machine


class KernelsHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        source, target = Path(self.root, "distdeim", "kernels", "kernels.c"), find_target()
        self._folder = tempfile.TemporaryDirectory()
        # The checksum keeps a library from an older source from being loaded.
        checksum = zlib.crc32(b"".join(map(Path.read_bytes, sorted(source.parent.glob("*.c")))))
        for lanes in (4, 8):
            built = Path(self._folder.name, f"libkernels-{checksum:08x}-{lanes}{target.suffix}")
            arguments = [*_FLAGS, f"-DLANES={lanes}", str(source), "-o", str(built), "-lm"]
            try:
                subprocess.run([*target.compiler, *arguments], check=True)
            except (OSError, subprocess.CalledProcessError) as error:
                if os.getenv("DISTDEIM_REQUIRE_KERNELS", "0") not in ("", "0"):
                    raise RuntimeError(f"The kernels did not compile: {error}") from None
                self.app.display_warning(f"distdeim will use slower kernels: {error}")
                return
            if version == "editable":
                _install(built, source.with_name(built.name))
            else:
                build_data["force_include"][str(built)] = f"distdeim/kernels/{built.name}"
                build_data.update(pure_python=False, tag=f"py3-none-{target.tag}")

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._folder.cleanup()


def _install(built: Path, place: Path) -> None:
    """Put a library into the checkout, without writing to one that a running process has loaded."""
    with suppress(PermissionError):  # Windows keeps a loaded library, which has the same source.
        place.unlink(missing_ok=True)
    if not place.exists():
        shutil.copy(built, place)
