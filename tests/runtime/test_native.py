"""The C++ kernels: each set of instructions, the choice of a compiler, the wheel's tag, and what may be handed over."""

import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from truth import ONE_THREAD, WATER

from nomagic import InputError
from nomagic.runtime import compiling, native

FIXED_STATE = f"""
import sys, nomagic, nomagic.runtime.native as native
print(*native._library()._name.split("-")[-2:-1])
options = dict(basis="6-31g", project_spin=True, search=False, pt2=True, method="fixed", start=sys.argv[1])
result = nomagic.solve("{WATER}", 3, **options)
print(result.energy, result.pt2_correction)
"""


def test_narrower_vectors_give_the_same_numbers(tmp_path):
    import nomagic

    options = {"basis": "6-31g", "project_spin": True, "search": False, "pt2": True, "rounds": 0}
    result = nomagic.solve(WATER, 3, out=tmp_path / "a.h5", **options)
    command = [sys.executable, "-c", FIXED_STATE, tmp_path / "a.h5"]
    environment = ONE_THREAD | {"NOMAGIC_INSTRUCTIONS": "baseline"}
    target, *numbers = subprocess.check_output(command, text=True, env=environment).split()
    assert target == "baseline"
    assert list(map(float, numbers)) == pytest.approx([result.energy, result.pt2_correction], abs=1e-8)


@pytest.mark.parametrize(
    ("configuration", "expected"),
    [
        ({}, "baseline"),
        ({"SIMD Extensions": {}}, "baseline"),
        ({"SIMD Extensions": {"baseline": ["SSE2"], "found": ["AVX2"], "not found": ["FMA3"]}}, "baseline"),
        ({"SIMD Extensions": {"found": ["AVX2", "FMA3"]}}, "avx2"),
        ({"SIMD Extensions": {"baseline": ["X86_V3"]}}, "avx2"),
        ({"SIMD Extensions": {"found": ["X86_V3", "X86_V4"]}}, "avx512"),
    ],
)
def test_the_widest_instructions_that_numpy_lists_are_chosen(configuration, expected, monkeypatch):
    monkeypatch.delenv("NOMAGIC_INSTRUCTIONS", raising=False)
    monkeypatch.setattr(np, "show_config", lambda mode: configuration)
    assert native.choose_target() == (expected if expected in compiling.TARGETS else "baseline")


@pytest.mark.parametrize("target", ["avx512", "mmx"])
def test_instructions_that_the_processor_lacks_are_refused(target, monkeypatch):
    monkeypatch.setenv("NOMAGIC_INSTRUCTIONS", target)
    monkeypatch.setattr(np, "show_config", lambda mode: {})
    with pytest.raises(InputError, match="runs only baseline"):
        native.choose_target()


GLIBC = ["linux_x86_64", *(f"manylinux_2_{minor}_x86_64" for minor in range(36, 4, -1))]


@pytest.mark.parametrize(
    ("strings", "supported", "expected"),
    [
        ("libm.so.6 libc.so.6 GLIBC_2.2.5", GLIBC, "manylinux_2_17_x86_64"),
        ("libc.so.6 GLIBC_2.2.5 GLIBC_2.29", GLIBC, "manylinux_2_29_x86_64"),
        ("libc.so.6 GLIBC_ABI_DT_RELR", GLIBC, "linux_x86_64"),
        ("libc.so.6 libstdc++.so.6 CXXABI_1.3.9", GLIBC, "linux_x86_64"),
        ("libc.so.6 libasan.so.8", GLIBC, "linux_x86_64"),
        ("libc.musl-x86_64.so.1", ["musllinux_1_2_x86_64", "linux_x86_64"], "linux_x86_64"),
        ("/usr/lib/libSystem.B.dylib", ["macosx_14_0_arm64", "macosx_14_0_universal2"], "macosx_14_0_arm64"),
    ],
)
def test_the_wheel_s_tag_is_true_of_its_libraries(strings, supported, expected):
    platform_tag = runpy.run_path(str(Path(__file__).parents[2] / "hatch_build.py"))["platform_tag"]
    assert platform_tag(f" {strings} ".replace(" ", "\0").encode(), supported) == expected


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
        native.call("orthonormalize", 1, 1, 4, 1, array)


@pytest.mark.parametrize("rows", [1, 5, 32, 33])
def test_a_thin_product_is_numpy_s(rows):
    rng = np.random.default_rng(rows)
    thin, matrix = rng.normal(size=(rows, 151)), rng.normal(size=(139, 151))
    np.testing.assert_allclose(native.times_transposed(thin, matrix), thin @ matrix.T, atol=1e-11)


@pytest.mark.parametrize("stored", [0, 2, 7])
def test_two_loops_apply_the_bfgs_matrix(stored):
    rng, memory, size = np.random.default_rng(stored), 3, 37
    preconditioner, steps = rng.uniform(1, 2, size), rng.normal(size=(stored, size))
    changes, gradient = steps * rng.uniform(1, 2, size), rng.normal(size=size)
    history, curvatures, inverse = np.zeros((1, memory, 3, size)), np.zeros((1, memory)), np.diag(preconditioner)
    if stored:
        inverse *= steps[-1] @ changes[-1] / (changes[-1] @ inverse @ changes[-1])
    for at in range(max(stored - memory, 0), stored):
        step, change = steps[at], changes[at]
        history[0, at % memory], curvatures[0, at % memory] = (step, change, preconditioner * change), step @ change
        left = np.eye(size) - np.outer(step, change) / (step @ change)
        inverse = left @ inverse @ left.T + np.outer(step, step) / (step @ change)
    newton, past = (preconditioner * gradient)[None], (history, curvatures, np.array([stored]))
    native.call("two_loops", 1, memory, size, gradient[None].copy(), newton, *past, np.empty(memory))
    np.testing.assert_allclose(newton[0], inverse @ gradient, atol=1e-12)
