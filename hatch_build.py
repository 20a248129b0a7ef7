"""Builds the native chain kernel into the wheel, where there is a compiler. Without one, hdpvi runs in plain JAX."""

import runpy
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

PACKAGE = "hdpvi/markov/kernels/native"
OLDEST_JAXLIB = ["jaxlib==0.10.0; python_version < '3.15'", "jaxlib>=0.10; python_version >= '3.15'"]
native = runpy.run_path(str(Path(__file__).parent / PACKAGE / "build.py"))


class NativeKernel(BuildHookInterface):
    def dependencies(self) -> list[str]:
        """jaxlib has the headers. It loads a kernel that was built against an older one, but not against a newer."""
        return OLDEST_JAXLIB if native["compiler"]() else []

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self.scratch = tempfile.TemporaryDirectory()
        try:
            library = native["build"]() if version == "editable" else native["build"](Path(self.scratch.name))
        except OSError as error:
            self.app.display_warning(f"hdpvi will run in plain JAX: {error}")
            return
        if version != "editable":
            build_data["force_include"][str(library)] = f"{PACKAGE}/{library.name}"
            build_data["pure_python"] = False
            build_data["infer_tag"] = True

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self.scratch.cleanup()
