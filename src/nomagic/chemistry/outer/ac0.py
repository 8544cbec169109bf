"""AC0: the linearised adiabatic connection (Pastorczak and Pernal, JCTC 14, 3493, 2018).

Without the coupling between the core (i, j), active (t, u, v, w, x, y, z) and virtual (a, b) orbitals, the extended
random-phase approximation has four kinds of mode: core to virtual, active to virtual, core to active, and within the
active space. Over pairs of modes μ, ν that are not both of the last kind,

    E = −½ Σ V[μ, ν] B[μ, ν] / (ω[μ] + ω[ν])

where V is the repulsion of their transition densities, and B = −<[O†_μ, [H, O†_ν]]>. One closed shell gives MP2.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from nomagic.aliases import Array
from nomagic.chemistry.active.densities import Densities, rotate_tensor
from nomagic.chemistry.outer.space import OuterSpace, two_hole_density
from nomagic.linalg import diagonalise_within, orthogonaliser

_NO_WEIGHT = 1e-6  # of an excitation: a difference of occupations
_LEAST_EXCITATION = 1e-3  # hartree. Modes below it lead to a degenerate state, or to a lower one.

_einsum = partial(np.einsum, optimize=True)


class Modes(NamedTuple):
    """Solutions of the extended random-phase equations: ω (modes,) in hartree, and matrices (operators, modes)."""

    energies: Array
    amplitudes: Array
    densities: Array


#: A kind of mode: its excitation energies, and the `Modes` of its active part, if it has one.
_Kind = tuple[Array, Modes | None]


def ac0_energy(space: OuterSpace, densities: Densities) -> float:
    """E of the module's formula, in hartree. The `densities` are over the canonical active orbitals of the `space`."""
    n, ncore, (rdm1, rdm2) = space.ncas, space.ncore, densities
    a, up, i, t = slice(n, None), slice(n), slice(ncore), slice(ncore, None)
    below, _, above = np.split(space.levels, [ncore, ncore + n])
    h, g, unit = space.one_body, space.two_body, np.eye(n)
    holes = 2 * unit - rdm1

    # <Q[k, t]>, where Q[k, t] is what H makes of E_kt; and <[Q[k, t], E_xy]>.
    def expectation(linear: Array, cubic: Array) -> Array:
        return linear @ rdm1 + _einsum("kvwz,vtwz->kt", cubic, rdm2)

    def commutator(linear: Array, cubic: Array) -> Array:
        return (
            _einsum("tx,ky->ktxy", unit, expectation(linear, cubic))
            - _einsum("ky,xt->ktxy", linear, rdm1)
            - _einsum("kywz,xtwz->ktxy", cubic, rdm2)
            + _einsum("kvwx,vtwy->ktxy", cubic, rdm2)
            - _einsum("kvyz,vtxz->ktxy", cubic, rdm2)
        )

    def one_body_commutator(operator: Array) -> Array:
        return _einsum("...px,py->...xy", operator, rdm1) - _einsum("...yq,xq->...xy", operator, rdm1)

    of_active, of_virtual = (h[up, t], g[up, t, up, t]), (h[a, t], g[a, t, up, t])
    of_core = h[up, i].T, g[up, i, up, t].swapaxes(0, 1)
    general = expectation(*of_active)
    general = (general + general.T) / 2
    fock = h + _einsum("pqvw,vw->pq", g[:, :, up, t], rdm1) - _einsum("pvwq,vw->pq", g[:, t, up, :], rdm1) / 2
    emptying, filling = _modes(-general, rdm1), _modes(2 * fock[up, t] - general, holes)
    within = commutator(*of_active)
    within = (within + within.transpose(1, 0, 3, 2)).reshape(n * n, n * n)
    inner = _inner_modes((within + within.T).reshape((n,) * 4) / 2, rdm1)

    particles = np.add.outer(above, emptying.energies), emptying
    vacancies = np.add.outer(-below, filling.energies), filling
    gaps = np.subtract.outer(above, below)

    def term(repulsion: Array, coupling: Array, first: _Kind, second: _Kind) -> float:
        """Both tensors have two indices for each mode. Where a kind has `Modes`, its last is one of operators."""
        for axis, (_, modes) in ((1, first), (-1, second)):
            if modes is not None:
                repulsion = np.moveaxis(np.tensordot(repulsion, modes.densities, (axis, 0)), -1, axis)
                coupling = np.moveaxis(np.tensordot(coupling, modes.amplitudes, (axis, 0)), -1, axis)
        return -float((repulsion * coupling / np.add.outer(first[0], second[0])).sum())

    def flat(tensor: Array) -> Array:
        return tensor.reshape(*tensor.shape[:2], n * n)

    total, pairs, inside = 0.0, (gaps, None), (inner.energies, inner)
    for at in range(len(above)):
        block = g[n + at, i, a, i]
        total -= float((block * (2 * block - block.transpose(2, 1, 0)) / np.add.outer(gaps[at], gaps)).sum())
    aibt, aijt = g[a, i, a, t], g[a, i, up, i].swapaxes(2, 3)
    total += term(aibt, (2 * aibt - aibt.transpose(2, 1, 0, 3)) @ rdm1, pairs, particles)
    total += term(aijt, (2 * aijt - aijt.swapaxes(1, 2)) @ holes, pairs, vacancies)

    atbu, itju = g[a, t, a, t], g[up, i, up, i].transpose(1, 0, 3, 2)
    two_holes = two_hole_density(rdm1, rdm2, holes)
    total += term(atbu, _einsum("avbw,vtwu->atbu", atbu, rdm2), particles, particles) / 2
    total += term(itju, _einsum("ivjw,vtwu->itju", itju, two_holes), vacancies, vacancies) / 2

    # Where two operators do not commute, B is the mean over their two orders.
    coulomb, exchange = g[a, i, up, t], g[a, t, up, i].transpose(0, 3, 1, 2)  # [a, i, v, w]: (ai|vw) and (av|wi)
    coupling = (
        _einsum("ai,tu->atiu", h[a, i], holes)
        + _einsum("ai,tu->atiu", 2 * (fock - h)[a, i] - fock[a, i], unit)
        - _einsum("aivw,vwut->atiu", coulomb, rdm2)
        - _einsum("aivw,vtuw->atiu", exchange, rdm2)
        + _einsum("aivu,vt->atiu", 2 * exchange - coulomb, rdm1)
    )
    total += term(exchange.transpose(0, 2, 1, 3), coupling, particles, vacancies)

    total += term(flat(coulomb), flat(one_body_commutator(2 * coulomb - exchange)), pairs, inside)
    coupling = commutator(*of_virtual) - _einsum("tx,ay->atxy", unit, expectation(*of_virtual)) / 2
    total += term(flat(of_virtual[1]), flat(coupling), particles, inside)
    cubic, gradient = of_core[1], 2 * fock[up, i].T - expectation(*of_core)
    coupling = one_body_commutator(2 * cubic - _einsum("izwt->itwz", cubic)) + commutator(*of_core).swapaxes(2, 3)
    coupling += _einsum("ty,ix->itxy", unit, gradient) / 2
    return total + term(flat(cubic), flat(coupling), vacancies, inside)


def _modes(matrix: Array, metric: Array) -> Modes:
    energies, amplitudes = diagonalise_within(orthogonaliser(metric, _NO_WEIGHT), (matrix + matrix.T) / 2)
    return Modes(energies, amplitudes, metric @ amplitudes)


def _inner_modes(coupling: Array, rdm1: Array) -> Modes:
    """The random-phase modes of the active space, over E_xy. `coupling[r, s, x, y]` is B between E_rs and E_xy."""
    occupations, natural = np.linalg.eigh(rdm1)
    coupling = rotate_tensor(coupling, natural)
    to, source = np.nonzero(occupations - occupations[:, None] > _NO_WEIGHT)
    roots = np.sqrt(occupations[source] - occupations[to])
    b, a = coupling[to, source][:, to, source], -coupling[to, source][:, source, to]
    total, difference = ((a + sign * b) / np.outer(roots, roots) for sign in (1, -1))
    values, vectors = np.linalg.eigh((difference + difference.T) / 2)
    half = vectors[:, values > 0] * np.sqrt(values[values > 0])
    squares, modes = np.linalg.eigh(half.T @ total @ half)
    energies, modes = np.sqrt(squares[squares > _LEAST_EXCITATION**2]), modes[:, squares > _LEAST_EXCITATION**2]
    plus = half @ modes / np.sqrt(energies)  # X + Y, and X − Y, times the `roots`
    minus = total @ plus / energies
    forward = _einsum("xk,yk->xyk", natural[:, to], natural[:, source])
    forward, backward = (pairs.reshape(rdm1.size, len(to)) for pairs in (forward, forward.swapaxes(0, 1)))
    amplitudes = (forward / roots) @ (plus + minus) / 2 - (backward / roots) @ (plus - minus) / 2
    return Modes(energies, amplitudes, (forward * roots) @ plus)
