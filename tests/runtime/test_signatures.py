"""The table of the kernels' signatures: against the C++ declarations, against wrong calls, and against the kernels."""

import ctypes
import re
from contextlib import ExitStack
from itertools import islice

import numpy as np
import pytest

from nomagic.runtime.compiling import PACKAGE
from nomagic.runtime.native import LANES, call, empty_aligned
from nomagic.runtime.signatures import SIGNATURES, Scope, parameters

every_kernel = pytest.mark.parametrize("kernel", SIGNATURES)
DECLARATIONS = {
    kernel: re.findall(r"(const )?(\w+) (\*?)(\w+)", declared)
    for path in PACKAGE.rglob("*.cpp")
    for kernel, declared in re.findall(r"EXPORT (\w+)\((.*?)\)", path.read_text(encoding="utf-8"), re.DOTALL)
}


def draw_scalars(kernel, rng, least):
    """Counts from `least` up that meet the kernel's conditions."""
    declared, conditions = parameters(kernel), list(filter(None, SIGNATURES[kernel][1].split(";")))
    for _ in range(10_000):
        scope, is_rotated = Scope(LANES=LANES), least > 0 or rng.random() < 0.5
        for (use, kind, name, shape), drawn in zip(declared, rng.integers(least, 4, len(declared)), strict=True):
            scope[name] = None if use == "optional" and not is_rotated else 0.5 if kind or shape else int(drawn)
        scope["size"], scope["real_bytes"] = int(rng.integers(4 * least, 11)), int(rng.choice([4, 8]))
        scope["width"] = 16 * LANES // scope["real_bytes"]
        if kernel == "build_frames":
            scope["blocks"] = -(-scope["size"] * (scope["size"] + 1) // (2 * scope["width"]))
        if "numbers" in scope:
            numbers = "framed_numbers" if kernel == "framed_pairs" else "2 * electrons * size"
            scope["numbers"] = scope.evaluate(numbers) if scope["numbers"] else 0
            if not is_rotated:
                scope["rotation_count"], scope["ket_alpha"] = 1, scope["alpha"]
        if all(map(scope.evaluate, conditions)):
            yield scope
    pytest.fail(f"too few draws meet the conditions of {kernel}")


def make_arguments(kernel, scope, rng, allocate=empty_aligned):
    """By name. Indices are 0, and other arrays are random."""
    arguments = {}
    for _, kind, name, shape in parameters(kernel):
        arguments[name] = scope[name]
        if shape and scope[name] is not None:
            dtype = {"Index": "i8", "Real": f"f{scope['real_bytes']}"}.get(kind, "f8")
            arguments[name] = array = allocate(*scope.evaluate(f"{shape},"), dtype=dtype)
            array[...] = 0 if kind == "Index" else rng.normal(size=array.shape)
    return arguments


@pytest.fixture
def arguments(kernel):
    """Of a valid call, which is made first, so that a cached verdict could let a wrong one through."""
    rng = np.random.default_rng(0)
    valid = make_arguments(kernel, next(draw_scalars(kernel, rng, least=2)), rng)
    call(kernel, *valid.values())
    return valid


def assert_refused(kernel, arguments, error, message, **changes):
    with pytest.raises(error, match=f"{kernel}.*{message}"):
        call(kernel, *(arguments | changes).values())


def test_the_table_lists_every_kernel():
    assert set(DECLARATIONS) == set(SIGNATURES)


@every_kernel
def test_the_table_agrees_with_the_declaration(kernel):
    for (use, kind, name, shape), (const, *declared) in zip(parameters(kernel), DECLARATIONS[kernel], strict=True):
        assert declared == [{"": "Index", "Real": "void"}.get(kind, kind), "*" if shape else "", name]
        assert not (const and use == "out")


@every_kernel
def test_a_wrong_count_is_refused(kernel, arguments):
    for values in ([*arguments.values()][:-1], [*arguments.values(), 0]):
        with pytest.raises(TypeError, match=f"{kernel} takes {len(arguments)} arguments, not {len(values)}"):
            call(kernel, *values)


@every_kernel
def test_a_wrong_type_is_refused(kernel, arguments):
    for use, kind, name, shape in parameters(kernel):
        value = arguments[name]
        if shape:
            others = [dtype for dtype in ("f4", "f8", "i4", "i8", "c16", "O") if dtype != value.dtype]
            wrong = [np.zeros(value.shape, dtype) for dtype in (*others, value.dtype.newbyteorder())]
            wrong += [np.stack([value, value], axis=-1)[..., 0], value.tolist(), value.ctypes.data]
            wrong += [np.frombuffer(bytearray(value.nbytes + 1), value.dtype, offset=1).reshape(value.shape)]
        else:
            wrong = [1 if kind else float(value), np.array(value), str(value)]
        for other in wrong if use == "optional" else [*wrong, None]:
            assert_refused(kernel, arguments, TypeError, f"{name} must be a", **{name: other})


@every_kernel
def test_a_wrong_shape_is_refused(kernel, arguments):
    for name, value in arguments.items():
        if isinstance(value, np.ndarray):
            steps = np.eye(value.ndim, dtype=int)
            for shape in (*(value.shape + steps), *(value.shape - steps), (*value.shape, 1)):
                wrong = empty_aligned(*shape, dtype=value.dtype)
                assert_refused(kernel, arguments, ValueError, f"{name} must have the shape", **{name: wrong})


@every_kernel
def test_every_count_is_bounded(kernel, arguments):
    for name, value in arguments.items():
        if isinstance(value, int):
            for wrong in (-1, 2**64 + value) if name == "rotated" else (-1, 2**64 + value, 10_000):
                assert_refused(kernel, arguments, ValueError, name, **{name: wrong})


@every_kernel
def test_only_inputs_may_be_read_only(kernel, arguments):
    for use, _, name, shape in parameters(kernel):
        if shape:
            view = arguments[name].view()
            view.flags.writeable = False
            if use == "out":
                assert_refused(kernel, arguments, ValueError, f"{name} must be writeable", **{name: view})
            else:
                call(kernel, *(arguments | {name: view}).values())


@every_kernel
def test_lanes_off_a_vector_s_boundary_are_refused(kernel, arguments):
    for _, kind, name, _ in parameters(kernel):
        if kind == "Lanes":
            shifted = empty_aligned(arguments[name].size + 1)[1:].reshape(arguments[name].shape)
            assert_refused(kernel, arguments, ValueError, f"{name} must be aligned", **{name: shifted})


@pytest.mark.parametrize("kernel", ["framed_pairs", "sparse_pairs"])
def test_rotations_come_whole_or_not_at_all(kernel, arguments):
    for missing in (["action"], ["pull_back"], ["action", "pull_back"]):
        assert_refused(kernel, arguments, ValueError, "needs", **dict.fromkeys(missing))


@pytest.mark.parametrize(
    ("kernel", "name", "column", "end"),
    [
        ("build_frames", "ranges", 3, "electrons + 1"),
        ("residual_row", "chosen", -1, "kets"),
        ("sparse_pairs", "coupled", 1, "entry_count"),
        *(("sparse_pairs", "entries", column, "2 * size") for column in (0, 1)),
        *(("sparse_pairs", "entries", column, "electrons + 1") for column in (2, 3)),
    ],
)
def test_an_index_out_of_range_is_refused(kernel, name, column, end, arguments):
    last_row, end = np.atleast_2d(arguments[name])[-1], Scope(arguments).evaluate(end)
    last_row[column] = end - 1
    call(kernel, *arguments.values())
    for index in (-1, end):
        last_row[column] = index
        assert_refused(kernel, arguments, ValueError, "out of range")


@every_kernel
def test_a_kernel_keeps_within_what_the_table_allows(kernel):
    """No input changes. Under the address sanitiser, any access beyond an array ends the process."""
    rng, libc = np.random.default_rng(0), ctypes.CDLL(None)

    def allocate_exactly(*shape, dtype):
        start, size = ctypes.c_void_p(), int(np.prod(shape)) * np.dtype(dtype).itemsize
        assert libc.posix_memalign(ctypes.byref(start), ctypes.c_size_t(64), ctypes.c_size_t(size or 1)) == 0
        blocks.callback(libc.free, start)
        return np.frombuffer((ctypes.c_char * size).from_address(start.value), dtype).reshape(shape)

    for least in (0, 1):
        for scope in islice(draw_scalars(kernel, rng, least), 40):
            with ExitStack() as blocks:
                arguments = make_arguments(kernel, scope, rng, allocate_exactly)
                inputs = [name for use, _, name, shape in parameters(kernel) if shape and use != "out"]
                for _, kind, name, shape in parameters(kernel):
                    if kind == "Index" and shape:
                        arguments[name][...] = rng.integers(0, rng.integers(1, 5), arguments[name].shape)
                before = {name: np.copy(arguments[name]) for name in inputs}
                try:
                    call(kernel, *arguments.values())
                except ValueError as error:
                    assert "an index is out of range" in str(error)
                changed = [name for name in inputs if not np.array_equal(arguments[name], before[name])]
            assert not changed
