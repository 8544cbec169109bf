"""The signatures of the C++ kernels, and the check of a call against them.

A signature lists the parameters as C++ declares them, and then the conditions that they must meet:

    size                   an integer, not negative
    double constant        a float
    double focks[bras, n]  a C-contiguous, aligned array of that type, whose dimensions are expressions
    out ...                the kernel writes to it
    optional ...           it may be None

`Index` is int64, `Real` is a float of `real_bytes`, and `Lanes` is float64 that starts on the boundary of a vector.
The kernels themselves check the values in an array of indices.
"""

import re
from functools import cache, lru_cache
from types import NoneType
from typing import NamedTuple

import numpy as np

_DERIVED = {
    "electrons": "alpha + beta",
    "singles": "alpha * (size - alpha) + beta * (size - beta)",
    "rotated": "action is not None",
    "framed_numbers": "electrons * (2 * size + electrons) if rotated else electrons * size + alpha**2 + beta**2",
}
_SPINS_FIT = "max(alpha, beta) <= size"
_BASES = "double bases[bras, 2, size, size]"
_KETS = "blocks; Lanes kets[blocks, size, electrons, LANES]"
_ROTATED_PAIRS = f"""rotation_count; ket_alpha; optional double action[rotation_count, 2, 2];
    optional double pull_back[rotation_count, 2, 2]; {_KETS}; numbers;
    out Lanes overlap[bras, rotation_count, blocks * LANES];
    out Lanes hamiltonian[bras, rotation_count, blocks * LANES]; out Lanes slopes[bras, blocks, numbers, LANES]"""
_ROTATIONS_FIT = f"""{_SPINS_FIT}; ket_alpha <= electrons; (action is None) == (pull_back is None);
    action is not None or (rotation_count, ket_alpha) == (1, alpha)"""

#: For each kernel: its parameters, and its conditions.
SIGNATURES = {
    "thin_product": (
        "rows; width; inner; double matrix[rows, inner]; double thin[inner, width]; out double out[rows, width]",
        "width % LANES == 0",
    ),
    "two_loops": (
        """problems; memory; size; out double gradient[problems, size]; out double newton[problems, size];
        double history[problems, memory, 3, size]; double curvatures[problems, memory]; Index stored[problems];
        out double weights[memory]""",
        "",
    ),
    "orthonormalize": (
        "count; electrons; size; alpha; out double orbitals[count, electrons, size]",
        "alpha <= electrons",
    ),
    "remove_occupied": (
        """count; electrons; size; alpha; double orbitals[count, electrons, size];
        out double steps[count, electrons, size]""",
        "alpha <= electrons",
    ),
    "find_partners": (
        """pairs; count; alpha; double overlaps[pairs, count, count]; out Index matters[pairs];
        out Index partner_table[pairs, count]""",
        "alpha <= count",
    ),
    "fill_bases": (
        "count; size; alpha; beta; double orbitals[count, electrons, size]; out double bases[count, 2, size, size]",
        _SPINS_FIT,
    ),
    "build_frames": (
        """count; size; alpha; beta; operators; double one_body[operators, 2, size, size]; real_bytes; tensors; blocks;
        width; Real values[tensors, blocks, size, size, width]; Index ranges[tensors, 4];
        double bases[count, 2, size, size]; out double energies[count]; out double focks[count, singles];
        out Real couplings[count, singles, singles]""",
        f"""{_SPINS_FIT}; operators in (1, count); real_bytes in (4, 8); width * real_bytes == 16 * LANES;
        2 * blocks * width >= size * (size + 1)""",
    ),
    "framed_pairs": (
        f"""size; alpha; beta; bras; {_BASES}; double energies[bras]; double focks[bras, singles];
        Real couplings[bras, singles, singles]; real_bytes; {_ROTATED_PAIRS}""",
        f"{_ROTATIONS_FIT}; real_bytes in (4, 8); numbers in (0, framed_numbers)",
    ),
    "sum_framed_slopes": (
        f"""size; alpha; beta; rotated; bras; {_BASES}; blocks; Lanes slopes[bras, blocks, framed_numbers, LANES];
        Lanes weights[2, bras, blocks * LANES]; out Lanes out[blocks, size, electrons, LANES]; start; stop""",
        f"{_SPINS_FIT}; start <= stop <= blocks",
    ),
    "sparse_pairs": (
        f"""size; alpha; beta; bras; double orbitals[bras, electrons, size]; entry_count; term_count;
        Index entries[entry_count, 4]; double linear[entry_count]; Index coupled[term_count, 2];
        double quadratic[term_count]; double constant; {_ROTATED_PAIRS}; start; stop""",
        f"{_ROTATIONS_FIT}; numbers in (0, 2 * electrons * size); start <= stop <= bras * blocks",
    ),
    "sum_sparse_slopes": (
        """size; electrons; bras; blocks; Lanes slopes[bras, blocks, 2 * electrons * size, LANES];
        Lanes weights[2, bras, blocks * LANES]; out Lanes out[blocks, size, electrons, LANES]; start; stop""",
        "start <= stop <= blocks",
    ),
    "spin_pairs": (
        f"""size; alpha; beta; bras; double orbitals[bras, electrons, size]; {_KETS};
        out Lanes overlap[bras, 1, blocks * LANES]; out Lanes contamination[bras, 1, blocks * LANES]""",
        _SPINS_FIT,
    ),
    "residual_row": (
        """size; alpha; beta; rotated; rotations; double factors[rotations, 2 * size, 2 * size]; double bra_energy;
        double bra_fock[singles]; double bra_coupling[singles, singles]; kets; double energies[kets];
        double focks[kets, singles]; double couplings[kets, singles, singles]; count; Index chosen[count];
        double overlaps[count, 2 * size, 2 * size]; double sizes[2, rotations, count];
        out double out[rotations, count]""",
        _SPINS_FIT,
    ),
}
_PARAMETER = re.compile(r"(?:(out|optional) )?(?:(double|Index|Real|Lanes) )?(\w+)(?:\[([^]]+)\])?")
_compile = cache(compile)
_Layout = tuple[tuple[int, ...], np.dtype, bool, bool]  # shape, dtype, contiguous and aligned, writeable
#: All that the check needs of an argument: an integer's value, an array's layout, or else the type.
Description = int | _Layout | type


class Parameter(NamedTuple):
    use: str  # "out", "optional" or ""
    kind: str  # "" for an integer
    name: str
    shape: str  # "" for a scalar


@cache
def parameters(kernel: str) -> list[Parameter]:
    return [Parameter(*match.groups("")) for match in _PARAMETER.finditer(SIGNATURES[kernel][0])]


def describe(argument: object) -> Description:
    if isinstance(argument, np.ndarray):
        flags = argument.flags
        return argument.shape, argument.dtype, flags.c_contiguous and flags.aligned, flags.writeable
    return int(argument) if isinstance(argument, (int, np.integer)) else type(argument)


class Scope(dict[str, object]):
    """The arguments by name, in which the table's expressions are evaluated."""

    def __missing__(self, name: str) -> object:
        return self.evaluate(_DERIVED[name])

    def evaluate(self, expression: str) -> object:
        return eval(_compile(expression.strip(), "<signature>", "eval"), {}, self)


@lru_cache(maxsize=4096)
def check(kernel: str, lanes: int, *arguments: Description) -> list[tuple[int, int, bool]]:
    """Raise TypeError or ValueError unless the arguments suit the kernel. A verdict is reused for like arguments.

    Returns, for each array, its position, the bytes to which it must be aligned, and whether it is writeable.
    """
    declared, scope, arrays = parameters(kernel), Scope(LANES=lanes), []
    if len(arguments) != len(declared):
        raise TypeError(f"{kernel} takes {len(declared)} arguments, not {len(arguments)}")
    for position, ((use, kind, name, shape), given) in enumerate(zip(declared, arguments, strict=True)):
        if use == "optional" and given is NoneType:
            scope[name] = None
            continue
        if shape and isinstance(given, tuple):
            arrays.append((position, given))
        elif shape or not (isinstance(given, type) and issubclass(given, float) if kind else isinstance(given, int)):
            raise TypeError(f"{kernel}: {name} must be {'an array' if shape else 'a float' if kind else 'an integer'}")
        elif isinstance(given, int) and not 0 <= given < 2**63:
            raise ValueError(f"{kernel}: {name} must be a count, not {given}")
        scope[name] = given
    for condition in filter(None, SIGNATURES[kernel][1].split(";")):
        if not scope.evaluate(condition):
            counts = ", ".join(f"{name} = {value}" for name, value in scope.items() if isinstance(value, int))
            raise ValueError(f"{kernel} needs {condition.strip()}, but {counts}")
    for position, layout in arrays:
        _check_array(kernel, declared[position], layout, scope)
    return [
        (position, 8 * lanes if declared[position].kind == "Lanes" and all(shape) else 1, is_writeable)
        for position, (shape, _, _, is_writeable) in arrays
    ]


def _check_array(kernel: str, parameter: Parameter, given: _Layout, scope: Scope) -> None:
    (use, kind, name, dimensions), (shape, dtype, is_contiguous, is_writeable) = parameter, given
    needed = np.dtype("i8" if kind == "Index" else f"f{scope['real_bytes'] if kind == 'Real' else 8}")
    if dtype != needed or not is_contiguous:
        fault = "" if dtype == needed else f", not of {dtype}"
        raise TypeError(f"{kernel}: {name} must be a contiguous, aligned array of {needed}{fault}")
    if shape != (expected := scope.evaluate(f"{dimensions},")):
        raise ValueError(f"{kernel}: {name} must have the shape ({dimensions}) = {expected}, not {shape}")
    if use == "out" and not is_writeable:
        raise ValueError(f"{kernel}: {name} must be writeable")
