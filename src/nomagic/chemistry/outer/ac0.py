"""AC0: the linearised adiabatic connection (Pastorczak and Pernal, JCTC 14, 3493, 2018).

Without the coupling between the core (i, j), active (t, u, v, w, x, y, z) and virtual (a, b) orbitals, the extended
random-phase approximation has four kinds of mode: core to virtual, active to virtual, core to active, and within the
active space. Over pairs of modes μ, ν that are not both of the last kind,

    E = −½ Σ V[μ, ν] B[μ, ν] / (ω[μ] + ω[ν])

where V is the repulsion of their transition densities, and B = −<[O†_μ, [H, O†_ν]]>. One closed shell gives MP2.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pyscf.fci import direct_spin1
from pyscf.lib import logger

from nomagic.ansatz.determinants.wavefunction.plain import DeterminantWavefunction
from nomagic.arrays import Array
from nomagic.chemistry.active.densities import Densities, turned_tensor
from nomagic.chemistry.outer.space import OuterMethod, OuterSpace, two_hole_density
from nomagic.keywords import checks_keywords

_NO_WEIGHT = 1e-6  # of an excitation: a difference of occupations
_SOFTEST = 1e-3  # hartree. Softer modes turn the state into a degenerate one, or lead to a lower one.

_einsum = partial(np.einsum, optimize=True)


class AC0(OuterMethod):
    """The correlation outside an active space of any size, from the state's one- and two-particle density matrices.

    `mc` is a finished CASSCF or CASCI, with any solver. `frozen` and `root` are as in `PT2`. After `kernel()`, `e_corr`
    is the correction and `e_tot` the total, in hartree. They are estimates, not bounds.
    """

    @checks_keywords
    def __init__(self, mc: Any, frozen: Any = None, root: int = 0) -> None:
        super().__init__(mc, frozen, root)

    def kernel(self) -> float:
        """Return the correction."""
        self.check_sanity()
        if isinstance(state := self._state(), DeterminantWavefunction):
            densities = Densities(state.rdm1s().sum(axis=0), state.rdm2())
        else:
            solvers = [own for own in getattr(self._mc.fcisolver, "fcisolvers", ()) for _ in range(own.nroots)]
            electrons = (
                self._mc.fcisolver._get_nelec(solvers[self.root], self._mc.nelecas) if solvers else self._mc.nelecas
            )
            densities = Densities(*direct_spin1.make_rdm12(state, self._mc.ncas, electrons))
        space, turn, core_energy, _ = self._surroundings(densities.one)
        one, two = densities = densities.over(turn)
        n, core = space.active, space.core
        within = np.vdot(space.one_body[:n, core:], one) + np.vdot(space.two_body[:n, core:, :n, core:], two) / 2
        self.e_corr = ac0_energy(space, densities)
        self.e_tot = float(core_energy + within + self.e_corr)
        logger.note(self, "E(AC0) = %.12g  E_corr = %.12g  (estimates, not bounds)", self.e_tot, self.e_corr)
        return self.e_corr


class Modes(NamedTuple):
    """As columns over excitation operators."""

    energies: Array
    amplitudes: Array
    densities: Array


def ac0_energy(space: OuterSpace, densities: Densities) -> float:
    n, core, (one, two) = space.active, space.core, densities
    a, up, i, t = slice(n, None), slice(n), slice(core), slice(core, None)
    below, _, above = np.split(space.levels, [core, core + n])
    h, g, unit = space.one_body, space.two_body, np.eye(n)
    holes = 2 * unit - one

    # <Q[k, t]>, where Q[k, t] is what H makes of E_kt; and <[Q[k, t], E_xy]>.
    def closed(linear: Array, cubic: Array) -> Array:
        return linear @ one + _einsum("kvwz,vtwz->kt", cubic, two)

    def commuted(linear: Array, cubic: Array) -> Array:
        return (
            _einsum("tx,ky->ktxy", unit, closed(linear, cubic))
            - _einsum("ky,xt->ktxy", linear, one)
            - _einsum("kywz,xtwz->ktxy", cubic, two)
            + _einsum("kvwx,vtwy->ktxy", cubic, two)
            - _einsum("kvyz,vtxz->ktxy", cubic, two)
        )

    def one_body_commuted(operator: Array) -> Array:
        return _einsum("...px,py->...xy", operator, one) - _einsum("...yq,xq->...xy", operator, one)

    of_active, of_virtual = (h[up, t], g[up, t, up, t]), (h[a, t], g[a, t, up, t])
    of_core = h[up, i].T, g[up, i, up, t].swapaxes(0, 1)
    general = closed(*of_active)
    general = (general + general.T) / 2
    fock = h + _einsum("pqvw,vw->pq", g[:, :, up, t], one) - _einsum("pvwq,vw->pq", g[:, t, up, :], one) / 2
    emptying, filling = _modes(-general, one), _modes(2 * fock[up, t] - general, holes)
    within = commuted(*of_active)
    within = (within + within.transpose(1, 0, 3, 2)).reshape(n * n, n * n)
    inner = _inner_modes((within + within.T).reshape((n,) * 4) / 2, one)

    # Each kind as its energies, and its matrices for the amplitudes and for the densities.
    particles = np.add.outer(above, emptying.energies), emptying
    vacancies = np.add.outer(-below, filling.energies), filling
    gaps = np.subtract.outer(above, below)

    def term(repulsion: Array, coupling: Array, first: tuple[Array, Any], second: tuple[Array, Any]) -> float:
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
    total += term(aibt, (2 * aibt - aibt.transpose(2, 1, 0, 3)) @ one, pairs, particles)
    total += term(aijt, (2 * aijt - aijt.swapaxes(1, 2)) @ holes, pairs, vacancies)

    atbu, itju = g[a, t, a, t], g[up, i, up, i].transpose(1, 0, 3, 2)
    two_holes = two_hole_density(one, two, holes)
    total += term(atbu, _einsum("avbw,vtwu->atbu", atbu, two), particles, particles) / 2
    total += term(itju, _einsum("ivjw,vtwu->itju", itju, two_holes), vacancies, vacancies) / 2

    # Where two operators do not commute, B is the mean over their two orders.
    coulomb, exchange = g[a, i, up, t], g[a, t, up, i].transpose(0, 3, 1, 2)  # [a, i, v, w]: (ai|vw) and (av|wi)
    coupling = (
        _einsum("ai,tu->atiu", h[a, i], holes)
        + _einsum("ai,tu->atiu", 2 * (fock - h)[a, i] - fock[a, i], unit)
        - _einsum("aivw,vwut->atiu", coulomb, two)
        - _einsum("aivw,vtuw->atiu", exchange, two)
        + _einsum("aivu,vt->atiu", 2 * exchange - coulomb, one)
    )
    total += term(exchange.transpose(0, 2, 1, 3), coupling, particles, vacancies)

    total += term(flat(coulomb), flat(one_body_commuted(2 * coulomb - exchange)), pairs, inside)
    coupling = commuted(*of_virtual) - _einsum("tx,ay->atxy", unit, closed(*of_virtual)) / 2
    total += term(flat(of_virtual[1]), flat(coupling), particles, inside)
    cubic, gradient = of_core[1], 2 * fock[up, i].T - closed(*of_core)
    coupling = one_body_commuted(2 * cubic - _einsum("izwt->itwz", cubic)) + commuted(*of_core).swapaxes(2, 3)
    coupling += _einsum("ty,ix->itxy", unit, gradient) / 2
    return total + term(flat(cubic), flat(coupling), vacancies, inside)


def _modes(matrix: Array, metric: Array) -> Modes:
    weights, directions = np.linalg.eigh(metric)
    basis = directions[:, weights > _NO_WEIGHT] / np.sqrt(weights[weights > _NO_WEIGHT])
    energies, vectors = np.linalg.eigh(basis.T @ (matrix + matrix.T) @ basis / 2)
    return Modes(energies, basis @ vectors, metric @ basis @ vectors)


def _inner_modes(coupling: Array, one: Array) -> Modes:
    """The random-phase modes of the active space, over E_xy. `coupling[r, s, x, y]` is B between E_rs and E_xy."""
    occupations, natural = np.linalg.eigh(one)
    coupling = turned_tensor(coupling, natural)
    to, source = np.nonzero(occupations - occupations[:, None] > _NO_WEIGHT)
    roots = np.sqrt(occupations[source] - occupations[to])
    b, a = coupling[to, source][:, to, source], -coupling[to, source][:, source, to]
    total, difference = ((a + sign * b) / np.outer(roots, roots) for sign in (1, -1))
    values, vectors = np.linalg.eigh((difference + difference.T) / 2)
    half = vectors[:, values > 0] * np.sqrt(values[values > 0])
    squares, modes = np.linalg.eigh(half.T @ total @ half)
    energies, modes = np.sqrt(squares[squares > _SOFTEST**2]), modes[:, squares > _SOFTEST**2]
    plus = half @ modes / np.sqrt(energies)  # X + Y, and X − Y, times the `roots`
    minus = total @ plus / energies
    forward = _einsum("xk,yk->xyk", natural[:, to], natural[:, source])
    forward, backward = (own.reshape(one.size, len(to)) for own in (forward, forward.swapaxes(0, 1)))
    amplitudes = (forward / roots) @ (plus + minus) / 2 - (backward / roots) @ (plus - minus) / 2
    return Modes(energies, amplitudes, (forward * roots) @ plus)
