"""Compiles the C++ kernels into the wheel, once for each set of instructions that this kind of machine may have."""

import runpy
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from packaging.tags import platform_tags

COMPILING = runpy.run_path(str(Path(__file__).parent / "src" / "nomagic" / "runtime" / "compiling.py"))


class Kernels(BuildHookInterface):
    def dependencies(self):
        """Without a compiler on the machine, pip fetches one for the build."""
        return [] if COMPILING["system_compiler"]() else ["ziglang>=0.13"]

    def initialize(self, version, build_data):
        self._folder = tempfile.TemporaryDirectory()
        # An editable install imports the checkout, so its libraries go there.
        folder = COMPILING["PACKAGE"] / "runtime" if version == "editable" else Path(self._folder.name)
        paths = [folder / COMPILING["library_name"](target) for target in COMPILING["TARGETS"]]
        with ThreadPoolExecutor() as pool:
            list(pool.map(COMPILING["compile_library"], paths, *zip(*COMPILING["TARGETS"].values(), strict=True)))
        if version != "editable":
            build_data["force_include"] |= {str(path): f"nomagic/runtime/{path.name}" for path in paths}
            platform = COMPILING["platform_tag"](b"".join(map(Path.read_bytes, paths)), list(platform_tags()))
            build_data |= {"pure_python": False, "tag": f"py3-none-{platform}"}

    def finalize(self, version, build_data, artifact_path):
        self._folder.cleanup()
