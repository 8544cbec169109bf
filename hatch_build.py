"""Compiles the C++ kernels into the wheel, once for each set of instructions that this kind of machine may have."""

import re
import runpy
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from packaging.tags import platform_tags

COMPILING = runpy.run_path(str(Path(__file__).parent / "src" / "nomagic" / "runtime" / "compiling.py"))
_OLDEST_GLIBC = 17  # 2.17, as for NumPy's wheels
_MANYLINUX_LIBRARIES = {b"libc.so.6", b"libm.so.6", b"libpthread.so.0", b"libgcc_s.so.1", b"libstdc++.so.6"}


def platform_tag(libraries: bytes, supported: list[str]) -> str:
    """The wheel's platform, among the tags that this machine supports, for the bytes of the compiled libraries.

    It is the oldest manylinux whose glibc has all their symbols (PEP 600). If they need anything else, or the machine
    has no glibc, it is the machine's plain tag, which promises nothing about other machines.
    """
    needed = set(re.findall(rb"\0(lib[\w+.-]+\.so[.\d]*)(?=\0)", libraries))
    versions = re.findall(rb"\0((?:GLIBC|GLIBCXX|CXXABI|GCC)_[\w.]+)(?=\0)", libraries)
    if needed <= _MANYLINUX_LIBRARIES and all(version.startswith(b"GLIBC_2.") for version in versions):
        minor = max([_OLDEST_GLIBC, *(int(version.split(b".")[1]) for version in versions)])
        if manylinux := [tag for tag in supported if tag.startswith(f"manylinux_2_{minor}_")]:
            return manylinux[0]
    return next(tag for tag in supported if not tag.startswith(("manylinux", "musllinux")))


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
            platform = platform_tag(b"".join(map(Path.read_bytes, paths)), list(platform_tags()))
            build_data |= {"pure_python": False, "tag": f"py3-none-{platform}"}

    def finalize(self, version, build_data, artifact_path):
        self._folder.cleanup()
