"""`PT2`: dynamic correlation on top of a CASCI or CASSCF that used `FCISolver`."""

from numbers import Real
from typing import Any

import numpy as np
from pyscf.lib import logger
from pyscf.mcscf.casci import CASBase

from nomagic.ansatz.determinants.wavefunction.plain import DeterminantWavefunction
from nomagic.chemistry.outer.second_order import IPEA, SecondOrderEnergy
from nomagic.chemistry.outer.space import OuterMethod
from nomagic.errors import InputError
from nomagic.keywords import checks_keywords
from nomagic.runtime.memory import using_spare_memory
from nomagic.runtime.threads import using_threads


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
        self.e_corr = within + sum(classes.values())
        self.e_tot = float(space.core_energy + energy + self.e_corr)
        logger.note(self, "E(PT2) = %.12g  E_corr = %.12g  (estimates, not bounds)", self.e_tot, self.e_corr)
        return self.e_corr
