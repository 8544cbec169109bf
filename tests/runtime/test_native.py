"""The C++ kernels: each set of instructions, the choice of a compiler, and what may be handed over."""

import subprocess
import sys

import numpy as np
import pytest
from truth import ONE_THREAD, WATER

from nomagic.runtime import compiling, native

FIXED_STATE = f"""
import sys, numpy as np, nomagic.runtime.native as native
native.best_target, native.LANES = lambda: sys.argv[1], native.TARGETS[sys.argv[1]][0] // 8
import nomagic
print(*native._library()._name.split("-")[-2:-1])
options = dict(basis="6-31g", project_spin=True, search=False, pt2=True, method="fixed", start=sys.argv[2])
result = nomagic.solve("{WATER}", 3, **options)
print(result.energy, result.pt2_correction)
"""


def test_narrower_vectors_give_the_same_numbers(tmp_path):
    import nomagic

    options = {"basis": "6-31g", "project_spin": True, "search": False, "pt2": True, "rounds": 0}
    result = nomagic.solve(WATER, 3, out=tmp_path / "a.h5", **options)
    command = [sys.executable, "-c", FIXED_STATE, "baseline", tmp_path / "a.h5"]
    target, *numbers = subprocess.check_output(command, text=True, env=ONE_THREAD).split()
    assert target == "baseline"
    assert list(map(float, numbers)) == pytest.approx([result.energy, result.pt2_correction], abs=1e-8)


def test_the_library_s_name_follows_its_sources(tmp_path):
    def name(header, script):
        (tmp_path / "a.h").write_text(header)
        (tmp_path / "a.py").write_text(script)
        return compiling.library_name("baseline", tmp_path)

    assert name("1", "1") == name("1", "2") != name("2", "1")


def test_a_missing_or_failing_compiler_is_named_and_leaves_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("CXX", "false")
    with pytest.raises(compiling.CompileError, match="false could not compile"):
        compiling.compile_library(tmp_path / "a.so", 16, "")
    monkeypatch.setattr(compiling, "system_compiler", lambda: None)
    monkeypatch.setattr(compiling, "find_spec", lambda _: None)
    with pytest.raises(compiling.CompileError, match="pip install ziglang"):
        compiling.compile_library(tmp_path / "a.so", 16, "")
    assert not list(tmp_path.iterdir())


def test_a_build_in_the_package_is_no_source_for_another(tmp_path, monkeypatch):
    (tmp_path / "a.cpp").write_text("")
    before, during = compiling.library_name("baseline", tmp_path), []

    def compiler(command, **_):
        during.append(compiling.library_name("baseline", tmp_path))
        command[-2].touch()
        return subprocess.CompletedProcess(command, 0)

    monkeypatch.setattr(compiling, "PACKAGE", tmp_path)
    monkeypatch.setattr(compiling, "system_compiler", lambda: ["c++"])
    monkeypatch.setattr(subprocess, "run", compiler)
    compiling.compile_library(tmp_path / "a.so", 16, "")
    assert during == [before]


@pytest.mark.parametrize("array", [np.zeros((4, 4))[:, ::2], np.zeros(4, complex), np.zeros(4, np.int32)])
def test_an_array_that_a_kernel_would_misread_is_refused(array):
    with pytest.raises(TypeError, match="contiguous"):
        native.call("thin_product", array)


@pytest.mark.parametrize("rows", [1, 5, 32, 33])
def test_a_thin_product_is_numpy_s(rows):
    rng = np.random.default_rng(rows)
    thin, matrix = rng.normal(size=(rows, 151)), rng.normal(size=(139, 151))
    np.testing.assert_allclose(native.times_transposed(thin, matrix), thin @ matrix.T, atol=1e-11)
