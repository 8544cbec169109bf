"""`PT2` and `AC0`: dynamic correlation on top of a PySCF CASCI or CASSCF."""

from numbers import Integral, Real
from typing import Any

import numpy as np
from pyscf import lib
from pyscf.fci import direct_spin1
from pyscf.lib import logger
from pyscf.mcscf.casci import CASBase

from nomagic.aliases import Array
from nomagic.ansatz.determinants.wavefunction.plain import DeterminantWavefunction
from nomagic.chemistry.active.densities import Densities
from nomagic.chemistry.outer.ac0 import ac0_energy
from nomagic.chemistry.outer.second_order import IPEA, SecondOrderEnergy
from nomagic.chemistry.outer.space import OuterSpace, build_outer_space
from nomagic.errors import InputError
from nomagic.keywords import checks_keywords
from nomagic.runtime.memory import using_spare_memory
from nomagic.runtime.threads import using_threads


class OuterMethod(lib.StreamObject):
    """What `PT2` and `AC0` share."""

    _keys = frozenset({"mol", "frozen", "root", "max_memory", "e_corr", "e_tot"})

    def __init__(self, mc: CASBase, frozen: Any, root: int) -> None:
        self._name = type(self).__name__
        if not hasattr(mc, "ncas") or not hasattr(mc, "fcisolver"):
            raise InputError(f"{self._name} needs a PySCF CASCI or CASSCF, not a {type(mc).__name__}")
        self._mc, self.mol, self.frozen, self.root = mc, mc.mol, frozen, root
        self.verbose, self.stdout, self.max_memory = mc.verbose, mc.stdout, mc.max_memory
        self.e_corr: float | None = None
        self.e_tot: float | None = None

    def __repr__(self) -> str:
        if self.e_tot is None:
            return f"<{self._name}, not yet run>"
        return f"<{self._name}: e_tot = {self.e_tot:.8f}, e_corr = {self.e_corr:.8f}>"

    def _state(self) -> DeterminantWavefunction | Array:
        mc, name = self._mc, self._name
        if mc.ci is None:
            raise InputError(f"{name} needs a finished CASCI or CASSCF: run it first")
        if np.ndim(mc.mo_coeff[0]) != 1 or "with_solvent" in dir(mc) or "otfnal" in dir(mc):
            raise InputError(
                f"{name} needs a plain CASCI or CASSCF: not an unrestricted one, a solvent model or MC-PDFT"
            )
        states = mc.ci if isinstance(mc.ci, list | tuple) else [mc.ci]
        if not isinstance(self.root, Integral) or not 0 <= self.root < len(states):
            raise InputError(f"there is no root {self.root}: the calculation has {len(states)}, counted from 0")
        return states[self.root]

    def _outer_space(self, density: Array) -> OuterSpace:
        mc, frozen, size = self._mc, self.frozen, np.shape(self._mc.mo_coeff)[1]
        listed = list(range(frozen) if isinstance(frozen, Integral) else [] if frozen is None else np.ravel(frozen))
        outer = {*range(mc.ncore), *range(mc.ncore + mc.ncas, size)}
        is_negative = isinstance(frozen, Integral) and int(frozen) < 0
        if is_negative or not all(isinstance(index, Integral) and index in outer for index in listed):
            raise InputError(
                f"frozen must be a count up to the {mc.ncore} core orbitals, or a list of core and virtual orbitals, "
                f"not {frozen!r}"
            )
        return build_outer_space(mc, density, ~np.isin(np.arange(size), listed), self.max_memory)

    def _finish(self, reference: float, correction: float) -> float:
        self.e_corr, self.e_tot = correction, float(reference + correction)
        logger.note(self, "E(%s) = %.12g  E_corr = %.12g  (estimates, not bounds)", self._name, self.e_tot, correction)
        return correction


class PT2(OuterMethod):
    """The second-order energy of an active-space state, over all the orbitals that are not `frozen`.

    `mc` is a finished CASCI or CASSCF whose `fcisolver` is an `FCISolver`. `frozen` is a count of the lowest orbitals,
    or a list of core and virtual ones. `root` chooses among several states. The zeroth order is the state's generalised
    Fock operator, within the core, the active and the virtual orbitals; the first-order space is not contracted.
    `ipea` is the shift of that name in CASPT2, in hartree.

    After `kernel()`, `e_corr` is the correction and `e_tot` the total, in hartree. They are estimates, not bounds.
    """

    _keys = OuterMethod._keys | {"ipea"}

    @checks_keywords
    def __init__(self, mc: CASBase, frozen: Any = None, root: int = 0, ipea: float = IPEA) -> None:
        super().__init__(mc, frozen, root)
        self.ipea = ipea

    def kernel(self) -> float:
        """Return the correction."""
        self.check_sanity()
        if not isinstance(state := self._state(), DeterminantWavefunction):
            raise InputError(
                "PT2 needs a state made of determinants: set mc.fcisolver = nomagic.FCISolver(), and run it"
            )
        if not isinstance(self.ipea, Real) or not 0 <= float(self.ipea) < np.inf:
            raise InputError(f"ipea must be a number, at least 0, not {self.ipea!r}")
        space = self._outer_space(state.rdm1s().sum(axis=0))
        with using_threads(), using_spare_memory(space.spare_bytes):
            correction = SecondOrderEnergy(space, state, self.ipea)
            energy, within = correction.within()
            classes = correction.classes()

        logger.info(self, "within the active space:    %.10f", within)
        for (holes, outer), value in sorted(classes.items()):
            logger.info(self, "%d core holes, %d in virtuals: %.10f", holes, outer, value)
        return self._finish(space.core_energy + energy, within + sum(classes.values()))


class AC0(OuterMethod):
    """The correlation outside an active space of any size, from the state's one- and two-particle density matrices.

    `mc` is a finished CASSCF or CASCI, with any solver. `frozen` and `root` are as in `PT2`. After `kernel()`, `e_corr`
    is the correction and `e_tot` the total, in hartree. They are estimates, not bounds.
    """

    @checks_keywords
    def __init__(self, mc: CASBase, frozen: Any = None, root: int = 0) -> None:
        super().__init__(mc, frozen, root)

    def kernel(self) -> float:
        """Return the correction."""
        self.check_sanity()
        if isinstance(state := self._state(), DeterminantWavefunction):
            densities = Densities(state.rdm1s().sum(axis=0), state.rdm2())
        else:
            mc = self._mc
            solvers = [solver for solver in getattr(mc.fcisolver, "fcisolvers", ()) for _ in range(solver.nroots)]
            nelecas = mc.fcisolver._get_nelec(solvers[self.root], mc.nelecas) if solvers else mc.nelecas
            densities = Densities(*direct_spin1.make_rdm12(state, mc.ncas, nelecas))
        space = self._outer_space(densities.rdm1)
        densities, (one_body, two_body) = densities.over(space.rotation), space.active_integrals
        within = np.vdot(one_body, densities.rdm1) + np.vdot(two_body, densities.rdm2) / 2
        return self._finish(space.core_energy + within, ac0_energy(space, densities))
