"""Which spin sits where: <S_A · S_B>, electrons and spin populations of atoms, fragments or groups of orbitals."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
from scipy.linalg import polar

from nomagic.aliases import Array
from nomagic.ansatz.determinants.systems.electrons import Electrons
from nomagic.ansatz.determinants.wavefunction.spin_projected import SpinProjectedWavefunction
from nomagic.ansatz.properties import Properties
from nomagic.ansatz.system import System
from nomagic.chemistry.active.densities import active_rdms, restrict_to_active, transform_orbitals
from nomagic.errors import InputError, warn
from nomagic.results.state import Result
from nomagic.spin_states.fragments import require_members

_LOCAL = 0.6  # the least share that its fragment should have of an orbital with an unpaired electron
_FEW_ORBITALS = 40  # for which the whole two-particle density matrix is cheap


class LocalSpins:
    """A molecule's active orbitals are localised, and each then belongs to one fragment. Its populations are those of
    the orthonormal atomic orbitals, core and all.
    """

    def __init__(self, system: System, fragments: dict[str, list[int]] | None) -> None:
        if not isinstance(system, Electrons):
            raise InputError("--local-spins is only for electrons")
        if not system.space.shared_basis or not np.array_equal(*system.space.active):
            raise InputError("--local-spins needs the same orbitals for both spins, and these are unrestricted")
        self._system = system
        self._projection, owners = np.eye(len(system.space.metric)), np.arange(len(system.space.metric))
        names, self._nuclei = list(map(str, owners)), None
        if system.has_atoms:
            from nomagic.chemistry.atomic_orbitals import AtomicOrbitals  # other systems should not wait for PySCF

            atomic = AtomicOrbitals(molecule := cast(Any, system).molecule)
            self._projection, owners, self._nuclei = atomic.projection, atomic.atoms, molecule.atom_charges()
            names = [f"{atom} {molecule.atom_pure_symbol(atom)}" for atom in range(molecule.natm)]
        self.fragments = fragments or {name: [at] for at, name in enumerate(names)}
        require_members(self.fragments, len(names), "atom" if system.has_atoms else "orbital")
        self._members = np.array([np.isin(owners, members) for members in self.fragments.values()])
        self._local, self._sums, self._shares = np.eye(system.integrals.size), 1.0 * self._members, None
        if not system.space.is_plain:
            left = [mask for atom in range(len(names)) if not (self._members & (mask := owners == atom)).any()]
            amplitudes = self._projection @ system.space.active[0]
            self._local, homes, self._shares = _localise([amplitudes[mask] for mask in (*self._members, *left)])
            self._sums = 1.0 * np.equal.outer(np.arange(len(self._members)), homes)

    def properties(self, result: Result) -> Properties:
        """The JSON keys of `--local-spins`, for the result's first state. Populations count electrons."""
        state = result.best_states[0]
        if isinstance(projected := result.wavefunction, SpinProjectedWavefunction) and projected.excess >= 0:
            state = state.with_highest_sz() if result.exact_states else replace(state, excess=state.multiplicity - 1)
        densities = state.rdm1s()
        diagonals = np.einsum("pi,sij,pj->sp", self._projection, densities, self._projection, optimize=True)
        alpha, beta = diagonals @ self._members.T
        properties: Properties = {
            "fragments": self.fragments,
            "local_spins": self.correlations(result).tolist(),
            "populations": (alpha + beta).tolist(),
            "spin_populations": (alpha - beta).tolist(),
        }
        if self._nuclei is not None:
            nuclei = np.array([self._nuclei[members].sum() for members in self.fragments.values()])
            properties["charges"] = (nuclei - alpha - beta).tolist()
        self._warn_if_shared(densities.sum(axis=0))
        return properties

    def correlations(self, result: Result, root: int = 0) -> Array:
        """(fragments, fragments): <S_A · S_B>. It is a quadratic form of the state, which need not be normalised."""
        system, state = self._system, result.wavefunctions[root]
        if system.space.is_plain and not result.exact_states:
            between = state.correlations()
        elif system.integrals.size <= _FEW_ORBITALS or result.exact_states:
            rdm1, rdm2 = active_rdms(system, result, root).over(self._local)
            direct, exchange = np.einsum("iijj->ij", rdm2), np.einsum("ijji->ij", rdm2)
            between = (3 * np.diag(rdm1.diagonal()) - direct - 2 * exchange) / 4
        else:
            between = transform_orbitals(restrict_to_active(state, system.space), self._local.T).correlations()
        return self._sums @ (between + between.T) @ self._sums.T / 2

    def _warn_if_shared(self, density: Array) -> None:
        if self._shares is not None:
            local = self._system.space.metric @ self._system.space.active[0] @ self._local
            is_magnetic = abs(np.einsum("pi,pi->i", local, density @ local) - 1) < 0.5
            if (least := self._shares[is_magnetic].min(initial=1)) < _LOCAL:
                warn(
                    f"an active orbital lies only {least:.0%} on its own fragment, and <S_A.S_B> counts it as wholly "
                    "there: use larger fragments, or a larger active space"
                )


def _localise(amplitudes: list[Array]) -> tuple[Array, Array, Array]:
    """From each fragment's amplitudes (functions, orbitals): local orbitals as columns, their homes and their shares.

    The most local ones are taken first. Then all rotate together, so that the order no longer matters.
    """
    rest, columns, homes = np.eye(amplitudes[0].shape[1]), list[Array](), list[int]()
    while rest.size:
        svds = [np.linalg.svd(block @ rest) for block in amplitudes]
        home = int(np.argmax([values.max(initial=0) for _, values, _ in svds]))
        count = max(1, int((svds[home][1] ** 2 > 0.9).sum()))
        taken, rest = np.split(rest @ svds[home][2].T, [count], axis=1)
        columns, homes = [*columns, taken], homes + [home] * count
    local, projectors = np.hstack(columns), [block.T @ block for block in amplitudes]
    for _ in range(200):
        pulled = np.column_stack([projectors[home] @ column for home, column in zip(homes, local.T, strict=True)])
        local, before = polar(pulled + 1e-3 * local)[0], local
        if abs(local - before).max() < 1e-7:
            break
    return local, np.array(homes), np.einsum("pi,pi->i", local, pulled)
