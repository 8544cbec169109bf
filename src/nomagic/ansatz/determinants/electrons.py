"""Electrons as a system: integrals over active orbitals, and how those sit in the basis that the user sees."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nomagic.ansatz.determinants.ansatz import Determinants
from nomagic.ansatz.determinants.integrals import Integrals
from nomagic.ansatz.determinants.packing import pack_interaction
from nomagic.ansatz.determinants.symmetry import PointGroup, orbital_translations, symmetrize, with_spin_flip
from nomagic.ansatz.determinants.wavefunction import DeterminantWavefunction
from nomagic.ansatz.system import Problem, System
from nomagic.arrays import Array
from nomagic.errors import InputError, NomagicWarning
from nomagic.runtime.threads import thread_count
from nomagic.solver.projection import Symmetry
from nomagic.solver.settings import Settings

_SPIN_PENALTY = 0.15  # lifts a triplet by 0.3 Ha, past most singlet-triplet gaps
_MOST_SPIN_PENALTY = 50.0
_WEAK_SPIN_PENALTY = 0.005  # a stronger one costs energy, as components go to purity
_CONTAMINATED = 0.1


@dataclass(frozen=True, eq=False)
class OrbitalSpace:
    """Orbitals as columns over a basis with overlap matrix `metric`."""

    metric: Array
    active: Array  # (2, basis, M)
    core: tuple[Array, Array]  # frozen and occupied, for each spin
    shared_basis: bool = True

    @classmethod
    def plain(cls, size: int, shared_basis: bool = True) -> "OrbitalSpace":
        identity = np.eye(size)
        return cls(identity, np.array([identity, identity]), (identity[:, :0], identity[:, :0]), shared_basis)


def memory_for_integrals(size: int, electrons: tuple[int, int], tensors: int = 1, rank: int = 0) -> dict[str, float]:
    """The integrals with their copies, and the threads' frames. `rank` counts the factors, if there are any."""
    singles = sum(count * (size - count) for count in electrons)
    numbers = 3.0 * rank * size**2 if rank else 2.5 * tensors * float(size) ** 4
    advice = "use fewer orbitals" if rank else "use fewer orbitals (a smaller basis, a frozen core) or density fitting"
    return {f"{advice}; there are {size:,}": 8 * (numbers + (1 + 1.25 * thread_count()) * float(singles) ** 2)}


class Electrons(System):
    point_group: PointGroup | None = None
    unit = "model units"

    def __init__(self, integrals: Integrals, reference: Array, space: OrbitalSpace, energy_scale: float = 1.0) -> None:
        self.integrals, self.reference, self.space, self.energy_scale = integrals, reference, space, energy_scale
        self.reference_energy = integrals.fock(reference)[1]

    def ansatz(self, multiplicity: int | None = None) -> Determinants:
        return self.penalized(0.0 if multiplicity is None else _SPIN_PENALTY * self.energy_scale)

    def penalized(self, penalty: float) -> Determinants:
        return Determinants(self.integrals, self.reference, self.energy_scale, penalty)

    def stronger_penalty(self, properties: dict[str, Any]) -> float:
        spin = abs(self.integrals.electrons[0] - self.integrals.electrons[1]) / 2
        excess = max(properties.get("s2_roots", [properties["s2"]])) - spin * (spin + 1)
        penalty = 4 * properties.get("spin_penalty", _SPIN_PENALTY * self.energy_scale)
        # The next spin lies 2(S + 1) higher, so this allows a quarter of it.
        return penalty if excess > (spin + 1) / 2 and penalty < _MOST_SPIN_PENALTY * self.energy_scale else 0.0

    def purifying_penalty(self, wavefunction: DeterminantWavefunction, sector: str) -> float:
        """Spins that lie closer than the error mix freely. A state that is mostly of a higher spin is left to be so."""
        if not self.integrals.spin_free:
            return 0.0
        parity = sector.rpartition(",")[2]
        least = abs(self.integrals.electrons[0] - self.integrals.electrons[1]) / 2 + (parity == "odd")
        following = least + (2 if parity in ("even", "odd") else 1)
        pure, wrong = least * (least + 1), following * (following + 1)
        mixed = _CONTAMINATED < wavefunction.spin_square() - pure < 0.6 * (wrong - pure)
        return _WEAK_SPIN_PENALTY * self.energy_scale if mixed else 0.0

    def problem(self) -> Problem:
        size, electrons = self.integrals.size, self.integrals.electrons
        description = {"kind": "fermions", "orbitals": size, "electrons": list(electrons)}
        title = f"{electrons[0]} + {electrons[1]} electrons in {size} orbitals"
        return Problem(
            description,
            {"title": title, "unit": self.unit},
            self.one_body_arrays() | pack_interaction(self.integrals.two_body),
        )

    def one_body_arrays(self) -> dict[str, Array]:
        integrals = self.integrals
        return {
            "constant": np.array(integrals.constant),
            "electrons": np.array(integrals.electrons),
            "one_body": integrals.one_body,
            "active_orbitals": self.space.active,
        }

    def memory_needs(self, components: int) -> dict[str, float]:
        two_body = self.integrals.two_body
        tensors, rank = len(getattr(two_body, "tensors", ())), sum(map(len, getattr(two_body, "factors", ())))
        needs = memory_for_integrals(self.integrals.size, self.integrals.electrons, tensors, rank)
        return needs | {"use fewer components or orbitals": 8.0 * 16 * components * len(self.space.metric) ** 2}

    def check(self, settings: Settings) -> None:
        super().check(replace(settings, multiplicity=None))
        if settings.multiplicity is not None:
            fewer, more = sorted(self.integrals.electrons)
            if not self.integrals.spin_free:
                raise InputError("a multiplicity cannot be chosen when the integrals differ between the spins")
            if settings.multiplicity != more - fewer + 1:
                raise InputError(
                    f"multiplicity {settings.multiplicity} needs N_alpha - N_beta = {settings.multiplicity - 1}, but "
                    f"the system has {more - fewer}: set its spin (--spin, mol.spin) or its numbers of electrons"
                )
            size = self.integrals.size
            of_higher_spin = math.comb(size, more + 1) * math.comb(size, fewer - 1) if fewer else 0
            if settings.roots > (states := math.comb(size, more) * math.comb(size, fewer) - of_higher_spin):
                raise InputError(
                    f"{settings.roots} roots were asked for, but the space holds only {states} states of "
                    f"multiplicity {settings.multiplicity}"
                )

    def symmetric(self, settings: Settings) -> tuple["Electrons", Symmetry]:
        system = self
        if self.point_group is not None and np.ptp(self.point_group.labels):
            integrals, symmetry = symmetrize(self.integrals, self.point_group, self.energy_scale)
            system = Electrons(integrals, self.reference, self.space, self.energy_scale)
        else:
            symmetry = orbital_translations(self.integrals)
        if settings.multiplicity and "odd" in (settings.sector or "").lower():
            raise InputError("the sector 'odd' cannot be chosen with a multiplicity, which settles the spin by itself")
        return system, with_spin_flip(symmetry, system.integrals, settings.multiplicity)

    def wavefunction(self, components: Array, coefficients: Array) -> DeterminantWavefunction:
        count, space = len(components), self.space
        spins = np.split(components.reshape(count, -1, self.integrals.size), self.integrals.electrons[:1], axis=1)
        alpha, beta = (
            np.concatenate([np.broadcast_to(core, (count, *core.shape)), active @ rows.swapaxes(1, 2)], axis=2)
            for core, active, rows in zip(space.core, space.active, spins, strict=True)
        )
        return DeterminantWavefunction(coefficients, alpha, beta, space.metric, space.shared_basis)

    def components_of(self, wavefunction: DeterminantWavefunction) -> Array:
        """Orbitals keep their coefficients, so at another geometry they move with their atoms."""
        if not isinstance(wavefunction, DeterminantWavefunction):
            raise InputError("the starting state is not made of determinants")
        space, rows = self.space, []
        for spin, orbitals in enumerate((wavefunction.alpha, wavefunction.beta)):
            frozen = space.core[spin].shape[1]
            if orbitals.shape[1:] != (len(space.metric), frozen + self.integrals.electrons[spin]):
                raise InputError("the starting state has other numbers of orbitals or electrons than this system")
            rows.append(orbitals[:, :, frozen:].swapaxes(1, 2) @ (space.metric @ space.active[spin]))
        return np.concatenate(rows, axis=1).reshape(len(wavefunction), -1)

    def properties(self, wavefunctions: Sequence[DeterminantWavefunction], energies: Array) -> dict[str, Any]:
        properties: dict[str, Any] = {"reference_energy": self.reference_energy, "s2": None}
        if self.space.shared_basis:
            spins = [wavefunction.spin_square() for wavefunction in wavefunctions]
            properties |= {"s2": spins[0], "natural_occupations": wavefunctions[0].natural_orbitals()[0].tolist()}
            if len(spins) > 1:
                properties["s2_roots"] = spins
        return properties

    def warn_about(self, properties: dict[str, Any], settings: Settings) -> None:
        if properties["s2"] is None:
            return
        alpha, beta = (
            count + core.shape[1] for count, core in zip(self.integrals.electrons, self.space.core, strict=True)
        )
        spins = abs(alpha - beta) / 2 + np.arange(1 if settings.multiplicity else min(alpha, beta) + 1)
        for root, value in enumerate(properties.get("s2_roots", [properties["s2"]])):
            if abs(spins * (spins + 1) - value).min() > _CONTAMINATED:
                cure = (
                    "more components"
                    if settings.multiplicity
                    else "more components, projection or a chosen multiplicity"
                )
                state = f"root {root}" if settings.roots > 1 else "the state"
                warnings.warn(
                    f"{state} is spin-contaminated (<S^2> = {value:.3f}): {cure} would help", NomagicWarning, 4
                )
