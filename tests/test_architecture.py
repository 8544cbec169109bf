import ast
import subprocess
import sys
from pathlib import Path

import nomagic

LAYERS = [
    {"_version", "arrays", "errors"},
    {"runtime"},
    {"solver"},
    {"ansatz"},
    {"io", "models"},
    {"workflow"},
    {"api", "plotting"},
    {"chemistry"},
    {"curves"},
    {"cli"},
    {"__init__", "__main__"},
]
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}
ROOT = Path(nomagic.__file__).parent


def test_imports_point_one_way():
    upward = set()
    for path in ROOT.rglob("*.py"):
        home = path.relative_to(ROOT).with_suffix("").parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("nomagic."):
                target = node.module.split(".")[1]
                if RANK[target] > RANK[home]:
                    upward.add((home, target))
    # `solve` takes a mean field and `load` reads a scan; both import what they need only then.
    assert upward == {("api", "chemistry"), ("api", "curves")}


def loaded_after(code):
    script = f"import sys, nomagic\n{code}\nprint(*sys.modules)"
    return set(
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    )


def test_the_command_line_starts_without_heavy_imports():
    assert not loaded_after("import nomagic.cli.main") & {"numpy", "numba", "pyscf"}


def test_a_serial_model_needs_neither_mpi_nor_pyscf():
    loaded = loaded_after("with nomagic.mpi_ranks(): nomagic.solve(nomagic.models.xxz(nomagic.models.chain(2)), 2)")
    assert "numba" in loaded
    assert not loaded & {"mpi4py", "pyscf"}


def test_every_public_name_resolves():
    assert all(getattr(nomagic, name) is not None for name in nomagic.__all__)
