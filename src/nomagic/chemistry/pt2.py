"""`PT2`: dynamic correlation on top of a CASCI or CASSCF that used `FCISolver`."""

from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np
from pyscf import ao2mo, lib
from pyscf.lib import logger
from pyscf.mcscf import df

from nomagic.ansatz.determinants.wavefunction.plain import DeterminantWavefunction
from nomagic.arrays import Array
from nomagic.chemistry.outer_space import OuterCorrection, OuterSpace
from nomagic.errors import InputError
from nomagic.keywords import checks_keywords
from nomagic.runtime.memory import require_memory, sparing
from nomagic.runtime.threads import using_threads
from nomagic.workflow.distributed import distributed


class PT2(lib.StreamObject):
    """The second-order energy of an active-space state, over all the orbitals that are not `frozen`.

    `mc` is a finished CASCI or CASSCF whose `fcisolver` is an `FCISolver`. `frozen` is a count of the lowest orbitals,
    or a list of core and virtual ones. `root` chooses among several states. The zeroth order is the state's generalised
    Fock operator, within the core, the active and the virtual orbitals; the first-order space is not contracted.
    `ipea` is the shift of that name in CASPT2, in hartree.

    After `kernel()`, `e_corr` is the correction and `e_tot` the total, in hartree. They are estimates, not bounds.
    """

    _keys = frozenset({"mol", "frozen", "root", "ipea", "max_memory", "e_corr", "e_tot"})

    @checks_keywords
    def __init__(self, mc: Any, frozen: Any = None, root: int = 0, ipea: float = 0.25) -> None:
        if not hasattr(mc, "ncas") or not hasattr(mc, "fcisolver"):
            raise InputError(f"PT2 needs a PySCF CASCI or CASSCF, not a {type(mc).__name__}")
        self._mc, self.mol, self.frozen, self.root, self.ipea = mc, mc.mol, frozen, root, ipea
        self.verbose, self.stdout, self.max_memory = mc.verbose, mc.stdout, mc.max_memory
        self.e_corr: float | None = None
        self.e_tot: float | None = None

    def __repr__(self) -> str:
        return (
            "<PT2, not yet run>"
            if self.e_tot is None
            else f"<PT2: e_tot = {self.e_tot:.8f}, e_corr = {self.e_corr:.8f}>"
        )

    def kernel(self) -> float:
        """Return the correction."""
        self.check_sanity()
        state, mc = self._state(), _with_own_integrals(self._mc)
        if not isinstance(self.ipea, Real) or not 0 <= float(self.ipea) < np.inf:
            raise InputError(f"ipea must be a number, at least 0, not {self.ipea!r}")
        orbitals, end = np.asarray(mc.mo_coeff), mc.ncore + mc.ncas
        kept = self._not_frozen(orbitals.shape[1])
        core, active = orbitals[:, : mc.ncore], orbitals[:, mc.ncore : end]
        blocks = [core[:, kept[: mc.ncore]], active, orbitals[:, end:][:, kept[end:]]]
        pairs = (blocks[0].shape[1] + mc.ncas) * (mc.ncas + blocks[2].shape[1])
        spare = require_memory({"freeze more orbitals, or use a smaller basis": 8.0 * 3 * pairs**2}, self.max_memory)

        hamiltonian, core_density = mc.get_hcore(), 2 * core @ core.T
        inactive = hamiltonian + mc.get_veff(mc.mol, core_density)
        fock = inactive + mc.get_veff(mc.mol, active @ state.rdm1s().sum(axis=0) @ active.T)
        levels, turns = zip(*(np.linalg.eigh(block.T @ fock @ block) for block in blocks), strict=True)
        blocks = [block @ turn for block, turn in zip(blocks, turns, strict=True)]
        upper, lower = np.hstack(blocks[1:]), np.hstack(blocks[:2])
        space = OuterSpace(
            len(levels[0]), np.concatenate(levels), upper.T @ inactive @ lower, _two_body(mc, upper, lower)
        )
        state = replace(state, alpha=turns[1].T @ state.alpha, beta=turns[1].T @ state.beta)
        with using_threads(), sparing(spare):
            correction = OuterCorrection(space, state, self.ipea, distributed)
            energy, within = correction.within()
            classes = correction.classes()

        logger.info(self, "within the active space:    %.10f", within)
        for (holes, outer), value in sorted(classes.items()):
            logger.info(self, "%d core holes, %d in virtuals: %.10f", holes, outer, value)
        self.e_corr = within + sum(classes.values())
        self.e_tot = float(mc.energy_nuc() + np.vdot(hamiltonian + inactive, core_density) / 2 + energy + self.e_corr)
        logger.note(self, "E(PT2) = %.12g  E_corr = %.12g  (estimates, not bounds)", self.e_tot, self.e_corr)
        return self.e_corr

    def _state(self) -> DeterminantWavefunction:
        mc = self._mc
        if mc.ci is None:
            raise InputError("PT2 needs a finished CASCI or CASSCF: run it first")
        if np.ndim(mc.mo_coeff[0]) != 1 or "with_solvent" in dir(mc) or "otfnal" in dir(mc):
            raise InputError("PT2 needs a plain CASCI or CASSCF: not an unrestricted one, a solvent model or MC-PDFT")
        states = mc.ci if isinstance(mc.ci, list | tuple) else [mc.ci]
        if not isinstance(self.root, Integral) or not 0 <= self.root < len(states):
            raise InputError(f"there is no root {self.root}: the calculation has {len(states)}, counted from 0")
        if not isinstance(states[self.root], DeterminantWavefunction):
            raise InputError(
                "PT2 needs a state made of determinants: set mc.fcisolver = nomagic.FCISolver(), and run it"
            )
        return states[self.root]

    def _not_frozen(self, size: int) -> Array:
        mc, frozen = self._mc, self.frozen
        listed = list(range(frozen) if isinstance(frozen, Integral) else [] if frozen is None else np.ravel(frozen))
        outer = {*range(mc.ncore), *range(mc.ncore + mc.ncas, size)}
        if (isinstance(frozen, Integral) and int(frozen) < 0) or not all(
            isinstance(index, Integral) and index in outer for index in listed
        ):
            raise InputError(
                f"frozen must be a count up to the {mc.ncore} core orbitals, or a list of core and virtual orbitals, "
                f"not {frozen!r}"
            )
        return ~np.isin(np.arange(size), listed)


def _with_own_integrals(mc: Any) -> Any:
    """`approx_hessian` fits the integrals of CASSCF's steps, and not those of its energy."""
    return mc.undo_df() if isinstance(mc, df._DFHessianCASSCF) else mc


def _two_body(mc: Any, upper: Array, lower: Array) -> Array:
    orbitals = upper, lower, upper, lower
    if "with_df" in dir(mc) and mc.with_df:
        tensor = mc.with_df.ao2mo(orbitals, compact=False)
    else:
        source = mc.mol if mc._scf._eri is None else ao2mo.restore(8, mc._scf._eri, len(upper))
        tensor = ao2mo.general(source, orbitals, compact=False)
    return np.asarray(tensor).reshape([own.shape[1] for own in orbitals])
