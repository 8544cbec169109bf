"""Compiles the package's C++ files into one library for each kind of processor.

The build backend loads this file alone, so it needs nothing but the standard library.
"""

import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

PACKAGE = Path(__file__).parents[1]
#: For each set of instructions: the bytes of a vector, and the compiler's flags.
TARGETS = {"baseline": (16, "")}
if platform.machine().lower() in ("x86_64", "amd64"):
    TARGETS["baseline"] = 16, "-march=x86-64"  # a compiler's default may be newer
    TARGETS |= {"avx2": (32, "-march=x86-64 -mavx2 -mfma"), "avx512": (64, "-march=skylake-avx512")}
# Zig names processors differently, and builds for the present one unless it is told.
_ZIG_PROCESSORS = {16: "baseline", 32: "x86_64_v3", 64: "x86_64_v4"}
_FLAGS = (
    "-std=c++17 -O2 -ftree-vectorize -shared -fPIC -fvisibility=hidden -ffp-contract=fast -fno-math-errno "
    "-fno-strict-aliasing -fno-exceptions -fno-rtti"
)


class CompileError(RuntimeError):
    """No C++ compiler was found, or it failed."""


def system_compiler() -> list[str] | None:
    if named := os.environ.get("CXX"):
        return shlex.split(named)
    return next(([path] for name in ("c++", "g++", "clang++") if (path := shutil.which(name))), None)


def library_name(target: str, package: Path = PACKAGE) -> str:
    """It changes with the sources, so an edit needs no clean-up."""
    sources = sorted(path for path in package.rglob("*") if path.suffix in (".h", ".cpp"))
    digest = hashlib.sha256(b"".join(map(Path.read_bytes, sources)) + f"{_FLAGS}{TARGETS[target]}".encode())
    return f"kernels-{platform.machine()}-{target}-{digest.hexdigest()[:12]}.so"


def compile_library(path: Path, vector_bytes: int, flags: str) -> None:
    """The file appears whole or not at all, since several processes may want it at once."""
    if (compiler := system_compiler()) is None:
        if not find_spec("ziglang"):
            raise CompileError("nomagic's kernels need a C++17 compiler: install one, or run `pip install ziglang`")
        compiler, flags = [sys.executable, "-m", "ziglang", "cc"], f"-mcpu={_ZIG_PROCESSORS[vector_bytes]}"
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        # The folder may lie in the package, where a build beside this one would take a .cpp file for a source.
        whole, built = Path(folder, "whole.cc"), Path(folder, path.name)
        whole.write_text("".join(f'#include "{cpp.relative_to(PACKAGE)}"\n' for cpp in sorted(PACKAGE.rglob("*.cpp"))))
        options = [*_FLAGS.split(), *flags.split(), f"-DVECTOR_BYTES={vector_bytes}", f"-I{PACKAGE}"]
        done = subprocess.run([*compiler, *options, whole, "-o", built, "-lm"], capture_output=True, text=True)
        if done.returncode:
            raise CompileError(f"{compiler[0]} could not compile nomagic's kernels:\n{done.stderr}")
        built.replace(path)
