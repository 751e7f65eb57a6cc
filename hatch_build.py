"""Compile the optional kernels when the package is built. Without a compiler it still installs."""

from __future__ import annotations

import os
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
import zlib
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_FLAGS = ["-O3", "-ffp-contract=fast", "-shared", "-fPIC"]


class KernelsHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        source = Path(self.root, "distdeim", "kernels", "kernels.c")
        self._folder = tempfile.mkdtemp()
        # The checksum keeps a library from an older source from being loaded.
        checksum = zlib.crc32(b"".join(map(Path.read_bytes, sorted(source.parent.glob("*.c")))))
        compiler = shlex.split(os.environ.get("CC", "cc"))
        for lanes in (4, 8):
            built = Path(self._folder, f"libkernels-{checksum:08x}-{lanes}.so")
            try:
                command = [*compiler, *_FLAGS, f"-DLANES={lanes}", str(source), "-o", str(built)]
                subprocess.run(command, check=True)
            except (OSError, subprocess.CalledProcessError) as error:
                self.app.display_warning(f"distdeim will use slower kernels: {error}")
                return
            if version == "editable":
                target = source.with_name(built.name)
                target.unlink(missing_ok=True)  # A running process may have it mapped.
                shutil.copy(built, target)
            else:
                platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
                build_data["force_include"][str(built)] = f"distdeim/kernels/{built.name}"
                build_data.update(pure_python=False, tag=f"py3-none-{platform}")

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        shutil.rmtree(self._folder)
