"""The integrals that couple an active space to the orbitals outside it."""

from dataclasses import dataclass

import numpy as np
from pyscf import ao2mo
from pyscf.mcscf import df
from pyscf.mcscf.casci import CASBase

from nomagic.aliases import Array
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
