"""The integrals that couple an active space to the orbitals outside it, and the PySCF methods that use them."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from pyscf import ao2mo, lib
from pyscf.mcscf import df
from pyscf.mcscf.casci import CASBase

from nomagic.ansatz.determinants.wavefunction.plain import DeterminantWavefunction
from nomagic.arrays import Array
from nomagic.errors import InputError
from nomagic.runtime.memory import require_memory


@dataclass(frozen=True)
class OuterSpace:
    """Orbitals run core, active, virtual. The generalised Fock operator F is diagonal in each, with these `levels`.

    "Lower" orbitals are the core and active ones, and "upper" orbitals the active and virtual ones. All is in hartree.
    """

    ncore: int  # without the frozen ones
    ncas: int
    levels: Array
    one_body: Array  # (upper, lower): h with the mean field of the core
    two_body: Array  # (upper, lower, upper, lower): (pq|rs)
    rotation: Array  # (ncas, ncas): the active orbitals, as columns over the given ones
    core_energy: float
    spare_bytes: float

    @property
    def active_integrals(self) -> tuple[Array, Array]:
        upper, lower = slice(self.ncas), slice(self.ncore, None)
        return self.one_body[upper, lower], self.two_body[upper, lower, upper, lower]


def memory_for_integrals(ncore: int, ncas: int, nvir: int) -> dict[str, float]:
    return {"freeze more orbitals, or use a smaller basis": 8.0 * 3 * ((ncore + ncas) * (ncas + nvir)) ** 2}


def build_outer_space(mc: CASBase, density: Array, kept: Array, max_memory: float | None) -> OuterSpace:
    """For a state of `mc` with that one-particle `density`. `kept` is a mask of the orbitals that are not frozen."""
    mc = mc.undo_df() if isinstance(mc, df._DFHessianCASSCF) else mc  # which fits its steps, and not its energy
    orbitals, end = np.asarray(mc.mo_coeff), mc.ncore + mc.ncas
    core, active = orbitals[:, : mc.ncore], orbitals[:, mc.ncore : end]
    blocks = [core[:, kept[: mc.ncore]], active, orbitals[:, end:][:, kept[end:]]]
    spare = require_memory(memory_for_integrals(*(block.shape[1] for block in blocks)), max_memory)
    hcore, core_density = mc.get_hcore(), 2 * core @ core.T
    inactive = hcore + mc.get_veff(mc.mol, core_density)
    fock = inactive + mc.get_veff(mc.mol, active @ density @ active.T)
    levels, rotations = zip(*(np.linalg.eigh(block.T @ fock @ block) for block in blocks), strict=True)
    blocks = [block @ rotation for block, rotation in zip(blocks, rotations, strict=True)]
    upper, lower = np.hstack(blocks[1:]), np.hstack(blocks[:2])
    integrals = upper.T @ inactive @ lower, _two_body(mc, upper, lower)
    core_energy = mc.energy_nuc() + np.vdot(hcore + inactive, core_density) / 2
    return OuterSpace(len(levels[0]), mc.ncas, np.concatenate(levels), *integrals, rotations[1], core_energy, spare)


def _two_body(mc: CASBase, upper: Array, lower: Array) -> Array:
    orbitals = upper, lower, upper, lower
    if "with_df" in dir(mc) and mc.with_df:
        tensor = mc.with_df.ao2mo(orbitals, compact=False)
    else:
        source = mc.mol if mc._scf._eri is None else ao2mo.restore(8, mc._scf._eri, len(upper))
        tensor = ao2mo.general(source, orbitals, compact=False)
    return np.asarray(tensor).reshape([block.shape[1] for block in orbitals])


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
        if (isinstance(frozen, Integral) and int(frozen) < 0) or not all(
            isinstance(index, Integral) and index in outer for index in listed
        ):
            raise InputError(
                f"frozen must be a count up to the {mc.ncore} core orbitals, or a list of core and virtual orbitals, "
                f"not {frozen!r}"
            )
        return build_outer_space(mc, density, ~np.isin(np.arange(size), listed), self.max_memory)


def two_hole_density(rdm1: Array, rdm2: Array, holes: Array) -> Array:
    """(ncas,) * 4, in the layout of `rdm2`. All are summed over spins, and `holes` is 2 <Ψ|Ψ> − `rdm1`."""
    unit = np.eye(len(rdm1))
    return (
        rdm2
        + np.einsum("tv,uw->tvuw", unit, 2 * holes)
        - np.einsum("uw,tv->tvuw", unit, 2 * rdm1)
        - np.einsum("tw,uv->tvuw", unit, holes)
        + np.einsum("uv,tw->tvuw", unit, rdm1)
    )
