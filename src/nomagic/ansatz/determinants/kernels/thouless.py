"""A ket in the bra's frame: the formulas that the plain and the turned kernel share.

The ket's orbitals in the bra's basis are [V; X], and its Thouless amplitudes are Z = X V⁻¹. With z for Z flattened:

    S = det V      g = f + W z      e = E + ½ (f + g)·z      H = S e
    ∂S/∂[V; X] = S [1; 0] V⁻ᵀ       ∂H/∂[V; X] = S [e − Zᵀg; g] V⁻ᵀ

Orbitals are stored as rows, so the code holds the transposes of these matrices. `ket` is (count, columns, LANES).
"""

from typing import Any

from nomagic.ansatz.determinants.hamiltonian.frames import Frames
from nomagic.ansatz.determinants.kernels.blocks import invert_overlap
from nomagic.runtime.jit import compiled
from nomagic.runtime.lanes import LANES, Pointer, address, advance, fma, load, splat, store
from nomagic.runtime.small_matrices import multiply, transform


@compiled
def amplitudes(count: int, columns: int, ket: Pointer, inverse: Pointer, z: Pointer, out: Pointer, first: bool) -> None:
    """Fill `inverse` and `z`. The last two arguments are as for `invert_overlap`."""
    row, square = columns * LANES, count * LANES
    invert_overlap(count, ket, row, inverse, out, first)
    multiply(count, columns - count, count, inverse, square, LANES, advance(ket, square), row, LANES, z, row - square)


@compiled
def energy(frames: Frames, bra: int, length: int, z: Pointer, g: Pointer, values: Pointer) -> Any:
    """Fill g, put H beside S in `values`, and return e. For amplitudes beyond the frame's singles, g is given."""
    singles, twice = frames.fock.shape[1], splat(0.0)
    own, fock = frames.energy[bra], address(frames.fock, bra * singles)
    transform(singles, singles, address(frames.coupling, bra * singles * singles), singles, 1, z, LANES, g, LANES)
    for x in range(length):
        f = splat(fock[x] if x < singles else 0.0)
        slope = load(g, x * LANES) + f
        store(g, x * LANES, slope)
        twice = fma(slope + f, load(z, x * LANES), twice)
    e = fma(splat(0.5), twice, splat(own))
    store(values, LANES, load(values, 0) * e)
    return e


@compiled
def derivatives(
    count: int, columns: int, s: Any, e: Any, ket: Pointer, inverse: Pointer, z: Pointer, of_h: Pointer, of_s: Pointer
) -> None:
    """∂H/∂[V; X] and ∂S/∂V, once g has taken the place of X in `ket`."""
    row, square = columns * LANES, count * LANES
    multiply(count, count, columns - count, advance(ket, square), row, LANES, z, LANES, row - square, ket, row)
    for i in range(count):
        for k in range(count):
            at = i * row + k * LANES
            store(ket, at, (e if i == k else splat(0.0)) - load(ket, at))
            store(of_s, k * square + i * LANES, s * load(inverse, i * square + k * LANES))
    multiply(count, columns, count, of_s, square, LANES, ket, row, LANES, of_h, row)
