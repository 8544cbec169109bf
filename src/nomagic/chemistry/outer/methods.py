"""The correction for a state of an active space, by each method that `--outer` offers."""

import warnings
from dataclasses import replace
from functools import cached_property
from types import ModuleType

import numpy as np
from pyscf import lib, mcscf, scf

from nomagic.aliases import Array
from nomagic.ansatz.determinants.wavefunction.spin_projected import SpinProjectedWavefunction
from nomagic.chemistry.active.densities import active_rdms, restrict_to_active
from nomagic.chemistry.active.space import ActiveSpace
from nomagic.chemistry.cores import atomic_cores
from nomagic.chemistry.integrals import is_density_fitted
from nomagic.chemistry.outer.ac0 import ac0_energy
from nomagic.chemistry.outer.nevpt2 import nevpt2_energy, require_room_for_nevpt2
from nomagic.chemistry.outer.second_order import IPEA, SecondOrderEnergy
from nomagic.chemistry.outer.space import OuterSpace, build_outer_space, memory_for_integrals
from nomagic.errors import InputError, warn
from nomagic.linalg import diagonalise_within
from nomagic.results.state import Result
from nomagic.runtime.memory import require_memory, using_spare_memory
from nomagic.runtime.threads import thread_count

FUNCTIONAL = "tPBE"
_HOURS_OF_WORK = 3e14  # entries of the CI vector, times the sixth power of the orbitals


class DynamicCorrelation:
    """The correlation outside the active space `system`, by one of `wording.OUTER_METHODS`."""

    def __init__(self, system: ActiveSpace, method: str) -> None:
        self._system, self._whole, self._method = system, system.whole, method
        self._ncore, self._ncas = system.orbitals.core.shape[1], system.integrals.size

    def check(self, electrons: tuple[int, int]) -> None:
        """Refuse what would not fit, for states with these numbers of active electrons."""
        whole, ncore, ncas = self._whole, self._ncore, self._ncas
        if self._method == "pdft":
            _on_top_functionals()
            return
        nvir = len(whole.metric) - ncore - ncas
        require_memory(whole.needs | memory_for_integrals(ncore, ncas, nvir), whole.max_memory)
        if self._method == "nevpt2":
            length = require_room_for_nevpt2(ncas, electrons, whole.max_memory, "--outer ac0")
            if length * ncas**6 > _HOURS_OF_WORK:
                warn(f"NEVPT2 in {ncas} orbitals can take hours for each state, and --outer ac0 takes seconds")

    def correction(self, result: Result, root: int) -> float:
        """What is to be added to `result.energies[root]`, in hartree."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pyscf")
            return float(getattr(self, f"_{self._method}")(result, root))

    def _pt2(self, result: Result, root: int) -> float:
        state = restrict_to_active(result.wavefunctions[root], self._system.space)
        space = self._outer_space(state.rdm1s().sum(axis=0))
        with using_spare_memory(space.spare_bytes):
            return sum(SecondOrderEnergy(space, state, IPEA).classes().values())

    def _ac0(self, result: Result, root: int) -> float:
        densities = active_rdms(self._system, result, root)
        space = self._outer_space(densities.rdm1)
        return ac0_energy(space, densities.over(space.rotation))

    def _nevpt2(self, result: Result, root: int) -> float:
        state = restrict_to_active(result.wavefunctions[root], self._system.space)
        if isinstance(state, SpinProjectedWavefunction):  # the member of its multiplet with the shortest vector
            state = replace(state, excess=state.multiplicity - 1)
        mo_coeff, nfrozen = self._orbitals
        frozen, others = np.split(mo_coeff, [nfrozen], axis=1)
        if others.shape[1] <= self._ncas:
            return 0.0
        mc = self._casci(others, state.electrons, self._ncore - nfrozen)
        with self._whole.computing():
            one_body = self._whole.one_body + self._whole.potentials(np.sqrt(2) * frozen)[0]
        mc.get_hcore, integrals = lambda *_: one_body, self._system.integrals
        two_body = integrals.two_body.among(np.eye(integrals.size))
        with lib.with_omp_threads(thread_count()):
            return nevpt2_energy(mc, state.ci_vector(), integrals.one_body[0], two_body)

    def _pdft(self, result: Result, root: int) -> float:
        """A translated functional sees the density and the on-top density, and no spin density."""
        (rdm1, rdm2), whole, orbitals = active_rdms(self._system, result, root), self._whole, self._system.orbitals
        density = 2 * orbitals.core @ orbitals.core.T + orbitals.active @ rdm1 @ orbitals.active.T
        functional = _on_top_functionals().get_transfnal(whole.molecule, FUNCTIONAL)
        functional.grids.level = 4
        with whole.computing():
            on_top = functional.energy_ot(np.array([rdm1, rdm1]) / 2, rdm2, self._orbitals[0], self._ncore)
            coulomb = whole.mean_field(scf.RHF, abs(whole.molecule.spin)).get_j(dm=density)
        classical = whole.field.energy_nuc() + np.vdot(whole.one_body + coulomb / 2, density)
        return classical + on_top - result.energies[root]

    def _outer_space(self, rdm1: Array) -> OuterSpace:
        mo_coeff, nfrozen = self._orbitals
        mc = self._casci(mo_coeff, self._system.integrals.electrons, self._ncore)
        with self._whole.computing():
            return build_outer_space(mc, rdm1, np.arange(mo_coeff.shape[1]) >= nfrozen, self._whole.max_memory)

    def _casci(self, mo_coeff: Array, nelecas: tuple[int, int], ncore: int) -> mcscf.casci.CASCI:
        mf = self._whole.mean_field(scf.RHF, abs(self._whole.molecule.spin))
        mc = mcscf.CASCI(mf, self._ncas, nelecas, ncore)
        if is_density_fitted(mf):  # an older PySCF would choose a fitting basis anew
            mc.with_df = mf.with_df
        return mc.set(mo_coeff=mo_coeff, max_memory=self._whole.max_memory or mc.max_memory)

    @cached_property
    def _orbitals(self) -> tuple[Array, int]:
        """(AOs, orbitals), in the order frozen, core, active, virtual; and the number of frozen ones."""
        whole, core, active = self._whole, self._system.orbitals.core, self._system.orbitals.active
        is_frozen = np.zeros(self._ncore, dtype=bool)
        if whole.options.frozen_core and self._ncore:
            uniform = np.eye(self._ncas) * sum(self._system.integrals.electrons) / self._ncas
            fock = self._system.hamiltonian.fock(uniform)
            core = diagonalise_within(core, fock)[1]
            atomic = atomic_cores(whole.molecule, fock, whole.metric)
            is_frozen = np.square(atomic.T @ whole.metric @ core).sum(axis=0) > 0.5
        occupied = np.hstack([core[:, is_frozen], core[:, ~is_frozen], active])
        return np.hstack([occupied, whole.complement(occupied)]), int(is_frozen.sum())


def _on_top_functionals() -> ModuleType:
    try:
        from pyscf.mcpdft import otfnal
    except ImportError as error:
        raise InputError("--outer pdft needs a PySCF that has MC-PDFT: upgrade it") from error
    return otfnal
