"""Electrons as one run works on them: which determinants, of particles or of holes, under which projectors."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.determinants.ansatz import DeterminantAnsatz
from nomagic.ansatz.determinants.hamiltonian.integrals import Integrals
from nomagic.ansatz.determinants.hamiltonian.symmetry import (
    PointGroup,
    hidden_point_group,
    lattice_action,
    symmetrize,
    with_spin_flip,
)
from nomagic.ansatz.determinants.spin.policy import SPIN_PENALTY, SpinPenalty, spin_mixing, target_multiplicity
from nomagic.ansatz.determinants.spin.projector import project_on_spin
from nomagic.ansatz.determinants.spin.rotations import SpinRotations
from nomagic.ansatz.determinants.wavefunction.orbit import Orbit
from nomagic.ansatz.determinants.wavefunction.orbital_space import OrbitalSpace
from nomagic.ansatz.determinants.wavefunction.plain import DeterminantWavefunction
from nomagic.ansatz.determinants.wavefunction.spin_projected import SpinProjectedWavefunction
from nomagic.ansatz.lattice_symmetry import LatticeSymmetry, find_mirrors
from nomagic.ansatz.system import Workspace
from nomagic.ansatz.translations import translation_symmetry
from nomagic.errors import InputError
from nomagic.solver.assembly import Assembly
from nomagic.solver.run import Notes, Solution
from nomagic.solver.settings import Settings
from nomagic.solver.stages import Attempt, Stages, Start
from nomagic.solver.symmetry import Symmetry

_MOST_STARTS, _START_WINDOW = 3, 0.05  # starts that compete, and how far they may trail, in units of the energy scale


class ElectronWorkspace(Workspace[DeterminantWavefunction]):
    """`integrals` are over `space`, with the spin counts of the determinants; `two_sz` is N_α − N_β of the state.

    Beyond half filling, a component holds the empty orbitals, which are fewer. `reference` shapes the preconditioner.
    """

    def __init__(
        self,
        integrals: Integrals,
        space: OrbitalSpace,
        scale: float,
        reference: DeterminantWavefunction,
        settings: Settings,
        two_sz: int,
        point_group: PointGroup | None = None,
        antiperiodic: bool = False,
        may_hide_irreps: bool = False,
    ) -> None:
        self._space, self.energy_scale, self._settings, self._two_sz = space, scale, settings, two_sz
        self._electrons, self._size = integrals.electrons, integrals.size
        self._multiplicity = target_multiplicity(settings, (two_sz, 0))
        self._of_holes = self._size < sum(self._electrons) < 2 * self._size
        self._integrals = integrals.for_holes() if self._of_holes else integrals
        self.component_electrons = self._integrals.electrons
        self.symmetry = self._find_symmetry(point_group, antiperiodic) if settings.project else None
        if self.symmetry is not None and may_hide_irreps:
            self._add_hidden_irreps(self.symmetry, point_group)
        self._reference = self.components_of(reference)
        #: Determinants that may lead lowest, and what to report of the search for them.
        self.candidates: Sequence[DeterminantWavefunction] = ()
        self.notes = Notes()
        #: Whether the first candidate is a stable closed shell with a wide gap.
        self.wide_gap = False

    def ansatz(self, spin_penalty: float = 0.0) -> Assembly:
        exact = self._multiplicity if self._settings.project_spin else None
        ansatz = DeterminantAnsatz(self._integrals, self._reference, self.energy_scale, spin_penalty, exact)
        if exact is None:
            return Assembly.of(ansatz)
        return project_on_spin(ansatz, SpinRotations.onto(exact, self._size, self._integrals.electrons))

    def penalised_ansatz(self, notes: Notes) -> Assembly:
        steered = self._multiplicity and not self._settings.project_spin
        return self.ansatz(notes.spin_penalty or (SPIN_PENALTY * self.energy_scale if steered else 0.0))

    def wavefunction(self, components: Array, coefficients: Array) -> DeterminantWavefunction:
        orbitals = components.reshape(len(components), -1, self._size)
        if self._of_holes:
            orbitals = _complement(orbitals, self._integrals.electrons[0], to_holes=False)
        plain = self._space.wavefunction(orbitals, self._electrons[0], coefficients)
        if not (self._settings.project_spin and self._multiplicity):
            return plain
        return SpinProjectedWavefunction(**plain.datasets(), multiplicity=self._multiplicity, excess=self._two_sz)

    def components_of(self, wavefunction: DeterminantWavefunction) -> Array:
        orbitals = self._space.active_rows(wavefunction)
        if self._of_holes:
            orbitals = _complement(orbitals, self._electrons[0], to_holes=True)
        return orbitals.reshape(len(orbitals), -1)

    def independent(self, wavefunction: DeterminantWavefunction, count: int | None) -> Array:
        first = replace(wavefunction, alpha=wavefunction.alpha[:count], beta=wavefunction.beta[:count])
        return self.components_of(first)

    def projected_states(
        self, ansatz: Assembly, components: Array, coefficients: Array
    ) -> tuple[DeterminantWavefunction, ...]:
        states = super().projected_states(ansatz, components, coefficients)
        if self.symmetry is None:
            return states
        orbit, (alpha, beta) = Orbit.of(ansatz, components, self._size), self._space.active
        only_signs = (abs(orbit.operations) == np.arange(1, self._size + 1)).all()
        if self._space.is_plain or (only_signs and self._space.shared_basis and np.array_equal(alpha, beta)):
            for state in states:
                state.keep_orbit(orbit, None if self._space.is_plain else alpha)
        return states

    def solve(self, stages: Stages, start: Start | None) -> tuple[Attempt, Solution]:
        notes = replace(start.notes.keep_start() if start else self.notes, multiplicity=self._multiplicity)

        def begin(penalty: float, given: Start | None) -> Attempt:
            ansatz = self.ansatz(penalty)
            competing_starts = [] if given else self.competing_starts(ansatz)[0]
            if self._settings.components == ansatz.kets_per_component == 1 and not self.symmetry:
                competing_starts = competing_starts[:1]
            sure = self.wide_gap and self._multiplicity in (None, 1)
            attempt = stages.start(ansatz, given, competing_starts, sure=sure)
            return replace(attempt, notes=attempt.notes | notes)

        if self._settings.project_spin:
            attempt = begin(0.0, start)
            return attempt, stages.optimize(attempt)
        penalty = SpinPenalty(stages, self._integrals, self.energy_scale, self.ansatz, self._spin_squares)
        if self._multiplicity:
            return penalty.solve_lowest_spin(begin, start)
        return penalty.purify(begin(0.0, start), start)

    def mixing(self, attempt: Attempt, solution: Solution) -> list[float]:
        if self._settings.project_spin or not self._integrals.spin_free:
            return super().mixing(attempt, solution)
        return [spin_mixing(value, self._electrons) for value in self._spin_squares(attempt, solution)]

    def competing_starts(self, ansatz: Assembly) -> tuple[list[Array], float]:
        """The few `candidates` that lie lowest under the ansatz's penalty or projector, and the lowest energy."""
        if not self.candidates:
            return [], np.inf
        rows = ansatz.normalize(np.concatenate([self.components_of(candidate) for candidate in self.candidates]))
        elements = ansatz.among(rows)
        norms = elements.overlap.diagonal()
        energies = np.where(norms > 1e-7, elements.hamiltonian.diagonal() / np.maximum(norms, 1e-7), np.inf)
        kept, limit = [int(energies.argmin())], energies.min() + _START_WINDOW * self.energy_scale
        for index in np.argsort(energies, kind="stable"):
            if energies[kept[-1]] + 1e-4 * self.energy_scale < energies[index] < limit:
                kept.append(int(index))
        return [rows[[index]] for index in kept[:_MOST_STARTS]], float(energies.min())

    def _spin_squares(self, attempt: Attempt, solution: Solution) -> list[float]:
        states = self.projected_states(attempt.ansatz, solution.components, solution.coefficients)
        return [state.spin_square() for state in states]

    def _find_symmetry(self, point_group: PointGroup | None, antiperiodic: bool) -> Symmetry:
        if point_group is not None and np.ptp(point_group.labels):
            self._integrals, symmetry = symmetrize(self._integrals, point_group, self.energy_scale)
            return self._with_spin_parity(symmetry)
        action = lattice_action(self._integrals, antiperiodic)
        symmetry = self._with_spin_parity(translation_symmetry(self._size, action, real=True))
        return LatticeSymmetry.of(symmetry, find_mirrors(self._size, action) if self._space.is_plain else {})

    def _add_hidden_irreps(self, evident: Symmetry, given: PointGroup | None) -> None:
        """If no irreps were given, or wrong ones. A sector that the user names in the given ones is kept."""
        if given is not None and np.ptp(given.labels):
            if evident.name.startswith(given.name) or "irrep" not in (self._settings.sector or "irrep").lower():
                return
        elif "translations" in evident.name or (isinstance(evident, LatticeSymmetry) and evident.mirrors):
            return
        if hidden := hidden_point_group(self._integrals, self.energy_scale):
            self._integrals, symmetry = symmetrize(self._integrals, hidden, self.energy_scale)
            if len(symmetry := self._with_spin_parity(symmetry)) > len(evident):
                self.symmetry, self.evident_symmetry = symmetry, evident

    def _with_spin_parity(self, symmetry: Symmetry) -> Symmetry:
        labels, multiplicity = (self._settings.sector or "").lower().replace(",", " ").split(), self._multiplicity
        if not self._settings.project_spin:
            if multiplicity and "odd" in labels:
                raise InputError(
                    "the sector 'odd' cannot be chosen with a multiplicity, which settles the spin by itself"
                )
            return with_spin_flip(symmetry, self._integrals, odd=multiplicity is None)
        # The spin rotations include the flip, so its label adds nothing.
        assert multiplicity
        implied = {1: "even", 3: "odd"}.get(multiplicity % 4)
        for label in {"even", "odd"} & set(labels) - {implied}:
            raise InputError(
                f"the sector {label!r} is a parity of the total spin, which multiplicity {multiplicity} lacks"
            )
        return replace(symmetry, implied=implied)


def _complement(orbitals: Array, alpha: int, to_holes: bool) -> Array:
    """The other orbitals of each spin, orthonormal. Their sign makes det[occupied; empty] of both spins together
    positive, so that a sum of determinants keeps its coefficients. `to_holes` says that the empty ones are wanted.
    """
    parts, signs = [], np.ones(len(orbitals))
    for rows in np.split(orbitals, [alpha], axis=1):
        others = np.linalg.qr(rows.swapaxes(1, 2), mode="complete")[0].swapaxes(1, 2)[:, rows.shape[1] :]
        signs *= np.linalg.slogdet(np.concatenate([rows, others] if to_holes else [others, rows], axis=1))[0]
        parts.append(others)
    complement = np.concatenate(parts, axis=1)
    complement[:, 0] *= signs[:, None]
    return complement
