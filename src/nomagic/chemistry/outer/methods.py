"""The correction for a state of an active space, by each method that `--outer` offers."""

import math
import warnings
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from pyscf import lib, mcscf, scf

from nomagic.ansatz.determinants.wavefunction.spin_projected import SpinProjectedWavefunction
from nomagic.arrays import Array
from nomagic.chemistry.active.densities import densities_of, over_active
from nomagic.chemistry.active.space import ActiveSpace
from nomagic.chemistry.cores import atomic_cores
from nomagic.chemistry.integrals import fitted
from nomagic.chemistry.outer.ac0 import ac0_energy
from nomagic.chemistry.outer.nevpt2 import nevpt2_energy, require_room_for_nevpt2
from nomagic.chemistry.outer.pt2 import IPEA
from nomagic.chemistry.outer.second_order import OuterCorrection
from nomagic.chemistry.outer.space import memory_for_integrals, surroundings
from nomagic.diagnostics import warn
from nomagic.errors import InputError
from nomagic.results.state import Result
from nomagic.runtime.memory import require_memory, sparing
from nomagic.runtime.threads import thread_count
from nomagic.solver.distributed import distributed

FUNCTIONAL = "tPBE"
_HOURS_OF_WORK = 3e14  # entries of the CI vector, times the sixth power of the orbitals


class DynamicCorrelation:
    def __init__(self, system: ActiveSpace, method: str) -> None:
        self._system, self._whole, self._method = system, system.whole, method

    def check(self, electrons: tuple[int, int]) -> None:
        """Refuse what would not fit, for states with these numbers of active electrons."""
        (functions, core), size = self._system.orbitals.core.shape, self._system.integrals.size
        if self._method == "pdft":
            _on_top_functionals()
            return
        require_memory(
            self._whole.needs | memory_for_integrals(core, size, functions - core - size), self._whole.max_memory
        )
        if self._method == "nevpt2":
            require_room_for_nevpt2(size, electrons, self._whole.max_memory, "--outer ac0")
            if math.prod(math.comb(size, count) for count in electrons) * size**6 > _HOURS_OF_WORK:
                message = f"NEVPT2 in {size} orbitals can take hours for each state, and --outer ac0 takes seconds"
                warn(message)

    def correction(self, result: Result, root: int) -> float:
        """To the state's own energy."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pyscf")
            return float(getattr(self, f"_{self._method}")(result, root))

    def _pt2(self, result: Result, root: int) -> float:
        state = over_active(result.wavefunctions[root], self._system.space)
        space, turn, _, spare = self._surroundings(state.rdm1s().sum(axis=0))
        with sparing(spare):
            state = replace(state, alpha=turn.T @ state.alpha, beta=turn.T @ state.beta)
            return sum(OuterCorrection(space, state, IPEA, distributed).classes().values())

    def _ac0(self, result: Result, root: int) -> float:
        densities = densities_of(self._system, result, root)
        space, turn, *_ = self._surroundings(densities.one)
        return ac0_energy(space, densities.over(turn))

    def _nevpt2(self, result: Result, root: int) -> float:
        state = over_active(result.wavefunctions[root], self._system.space)
        if isinstance(state, SpinProjectedWavefunction):  # the member of its multiplet with the shortest vector
            state = replace(state, excess=state.multiplicity - 1)
        frozen, others = np.split(self._orbitals, [self._frozen], axis=1)
        if not others[:, self._system.integrals.size :].size:
            return 0.0
        mc = self._casci(others, state.electrons, self._core - self._frozen)
        with self._whole.computing():
            one_body = self._whole.one_body + self._whole.potentials(np.sqrt(2) * frozen)[0]
        mc.get_hcore, integrals = lambda *_: one_body, self._system.integrals
        two_body = integrals.two_body.among(np.eye(integrals.size))
        with lib.with_omp_threads(thread_count()):
            return nevpt2_energy(mc, state.ci_vector(), integrals.one_body[0], two_body)

    def _pdft(self, result: Result, root: int) -> float:
        """A translated functional sees the density and the on-top density, and no spin density."""
        (one, two), whole, orbitals = densities_of(self._system, result, root), self._whole, self._system.orbitals
        density = 2 * orbitals.core @ orbitals.core.T + orbitals.active @ one @ orbitals.active.T
        functional = _on_top_functionals().get_transfnal(whole.molecule, FUNCTIONAL)
        functional.grids.level = 4
        with whole.computing():
            on_top = functional.energy_ot(np.array([one, one]) / 2, two, self._orbitals, self._core)
            coulomb = whole.mean_field(scf.RHF, abs(whole.molecule.spin)).get_j(dm=density)
        classical = whole.field.energy_nuc() + np.vdot(whole.one_body + coulomb / 2, density)
        return classical + on_top - result.energies[root]

    def _surroundings(self, density: Array) -> Any:
        mc = self._casci(self._orbitals, self._system.integrals.electrons, self._core)
        with self._whole.computing():
            return surroundings(mc, density, np.arange(self._orbitals.shape[1]) >= self._frozen, self._whole.max_memory)

    def _casci(self, orbitals: Array, electrons: tuple[int, int], core: int) -> Any:
        field = self._whole.mean_field(scf.RHF, abs(self._whole.molecule.spin))
        mc = mcscf.CASCI(field, self._system.integrals.size, electrons, core)
        if fitted(field):  # an older PySCF would choose a fitting basis anew
            mc.with_df = field.with_df
        return mc.set(mo_coeff=orbitals, max_memory=self._whole.max_memory or mc.max_memory)

    @property
    def _core(self) -> int:
        return self._system.orbitals.core.shape[1]

    @property
    def _orbitals(self) -> Array:
        """All of them, with the frozen ones first."""
        return self._ordered[0]

    @property
    def _frozen(self) -> int:
        return self._ordered[1]

    @cached_property
    def _ordered(self) -> tuple[Array, int]:
        whole, core, active = self._whole, self._system.orbitals.core, self._system.orbitals.active
        is_frozen = np.zeros(self._core, dtype=bool)
        if whole.options.frozen_core and self._core:
            count, size = sum(self._system.integrals.electrons), active.shape[1]
            fock = self._system.hamiltonian.fock(np.eye(size) * count / size)
            core = core @ np.linalg.eigh(core.T @ fock @ core)[1]
            is_frozen = (
                np.square(atomic_cores(whole.molecule, fock, whole.metric).T @ whole.metric @ core).sum(axis=0) > 0.5
            )
        occupied = np.hstack([core[:, is_frozen], core[:, ~is_frozen], active])
        return np.hstack([occupied, whole.others(occupied)]), int(is_frozen.sum())


def _on_top_functionals() -> Any:
    try:
        from pyscf.mcpdft import otfnal
    except ImportError as error:
        raise InputError("--outer pdft needs a PySCF that has MC-PDFT: upgrade it") from error
    return otfnal
