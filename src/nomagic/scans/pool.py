"""Determinants from other geometries, as components of the problem at this one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nomagic.ansatz.determinants.kernels.spin_square import spin_contamination
from nomagic.ansatz.determinants.spin.policy import SPIN_PENALTY
from nomagic.ansatz.determinants.wavefunction.plain import DeterminantWavefunction
from nomagic.arrays import Array
from nomagic.chemistry.molecule import rotation_onto
from nomagic.chemistry.on_atoms import MolecularElectrons
from nomagic.scans.records import ScanPoint, ScanSettings
from nomagic.solver.settings import Settings


class Pool:
    """At a `point` that has its local state, with that state's projectors and spin penalty."""

    def __init__(self, system: MolecularElectrons, point: ScanPoint, settings: ScanSettings) -> None:
        self._system = system
        self._workspace = system.workspace(Settings(settings.components, **settings.state_options), point.wavefunction)
        self._exact_spin = bool(settings.solver.get("project_spin"))
        steered = settings.solver.get("multiplicity") and not self._exact_spin
        self._spin_penalty = point.found.spin_penalty or (SPIN_PENALTY if steered else 0.0)
        ansatz, symmetry = self._workspace.ansatz(self._spin_penalty), self._workspace.symmetry
        self.ansatz = symmetry.project(ansatz, point.found.sector or "") if symmetry else ansatz

    def carried(self, points: Sequence[ScanPoint]) -> Array:
        """The points' independent determinants. Orbitals keep their AO coefficients, rotated with the molecule."""
        return np.concatenate([self._all_carried(point)[: point.components] for point in points])

    def wavefunction(self, components: Array, coefficients: Array) -> DeterminantWavefunction:
        components, columns = self.ansatz.with_images(components, coefficients[:, None])
        return self._workspace.wavefunction(components, columns[:, 0])

    def energy_and_spin(self, components: Array, coefficients: Array, steered_energy: float) -> tuple[float, float]:
        """The true energy and <S²> of a state that has `steered_energy` with `ansatz`."""
        if self._exact_spin:  # every state has the same
            heaviest = [int(abs(coefficients).argmax())]
            alone = self.wavefunction(components[heaviest], np.ones(1))
            return steered_energy, alone.spin_square() / alone.overlap(alone)
        if not self._system.integrals.spin_free:
            return steered_energy, self.wavefunction(components, coefficients).spin_square()
        (alpha, beta), count = self._workspace.component_electrons, len(components)
        images, weights = self.ansatz.with_images(components, coefficients[:, None])
        rows, images = components.reshape(count, alpha + beta, -1), images.reshape(-1, count, components.shape[1])
        contamination = spin_contamination(rows, images, alpha, coefficients, weights.reshape(-1, count))
        spin = abs(self._system.integrals.electrons[0] - self._system.integrals.electrons[1]) / 2
        return float(steered_energy - self._spin_penalty * contamination), max(float(contamination), 0.0) + spin * (
            spin + 1
        )

    def over_stored_images(self, points: Sequence[ScanPoint], coefficients: Array) -> Array | None:
        """The same state over all the determinants that the points store. None if it needs an image that they lack."""
        parts, alpha = [], self._workspace.component_electrons[0]
        for point, part in zip(points, np.split(coefficients, np.cumsum([p.components for p in points])), strict=False):
            stored = self._all_carried(point)
            images, weights = self.ansatz.with_images(stored[: len(part)], part[:, None])
            here, there = (
                rows.reshape(-1, len(part), sum(self._workspace.component_electrons), self._system.integrals.size)
                for rows in (images, stored)
            )
            orbital_overlaps = here[:, None] @ there.swapaxes(2, 3)
            overlaps = np.linalg.det(orbital_overlaps[..., :alpha, :alpha]) * np.linalg.det(
                orbital_overlaps[..., alpha:, alpha:]
            )
            if (abs(overlaps).max(axis=1) < 1 - 1e-13).any():
                return None
            same = np.arange(len(there))[:, None] == abs(overlaps).argmax(axis=1)[:, None]
            parts.append((same * np.sign(overlaps) * weights.reshape(len(here), 1, -1)).sum(axis=0).ravel())
        return np.concatenate(parts)

    def _all_carried(self, point: ScanPoint) -> Array:
        assert point.wavefunction is not None and point.geometry is not None
        state, rotation = point.wavefunction, rotation_onto(point.geometry.coordinates, self._system.molecule)
        state = replace(state, alpha=rotation @ state.alpha, beta=rotation @ state.beta)
        return self.ansatz.normalize(self._workspace.to_components(state))
