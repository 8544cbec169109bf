"""The integrals that couple an active space to the orbitals outside it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
from pyscf import ao2mo
from pyscf.mcscf import df
from pyscf.mcscf.casci import CASBase
from scipy.linalg import block_diag

from nomagic.aliases import Array
from nomagic.runtime.memory import require_memory
from nomagic.runtime.threads import share_out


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


@dataclass(frozen=True)
class OuterIntegrals:
    """As in an `OuterSpace`, but in orbitals that belong to no state. All the states of a job share them."""

    blocks: Sequence[Array]  # the core, active and virtual orbitals, over the AOs
    one_body: Array
    two_body: Array
    core_energy: float
    spare_bytes: float

    @classmethod
    def transform(
        cls,
        blocks: Sequence[Array],
        inactive: Array,
        repulsion: Callable[[Sequence[Array]], Array],
        core_energy: float,
        max_memory: float | None,
    ) -> Self:
        """`inactive` is the core's Fock matrix over the AOs. `repulsion` gives (pq|rs) for four sets of orbitals."""
        spare = require_memory(memory_for_integrals(*(block.shape[1] for block in blocks)), max_memory)
        upper, lower = np.hstack(blocks[1:]), np.hstack(blocks[:2])
        two_body = np.asarray(repulsion([upper, lower] * 2)).reshape([upper.shape[1], lower.shape[1]] * 2)
        return cls(blocks, upper.T @ inactive @ lower, two_body, core_energy, spare)

    def semicanonical(self, fock: Array, *, keep_active: bool = False) -> OuterSpace:
        """For a state's Fock matrix over the AOs. If the active orbitals are kept, F is not diagonal in them."""
        levels, rotations = map(list, zip(*(np.linalg.eigh(at.T @ fock @ at) for at in self.blocks), strict=True))
        if keep_active:
            rotations[1] = np.eye(len(rotations[1]))
        upper, lower = block_diag(*rotations[1:]), block_diag(*rotations[:2])
        source, rotated = self.two_body.reshape(len(upper), -1), np.empty_like(self.two_body)

        def rotate(start: int, stop: int) -> None:
            np.matmul(upper.T[start:stop], source, out=rotated[start:stop].reshape(stop - start, -1))
            for part in rotated[start:stop]:
                half = (lower.T @ part.reshape(len(lower), -1)).reshape(-1, len(lower)) @ lower
                np.matmul(upper.T, half.reshape(part.shape), out=part)

        share_out(rotate, len(upper), 4.0 * source.size * (len(upper) + len(lower)))
        sizes, one_body = (len(levels[0]), len(levels[1])), upper.T @ self.one_body @ lower
        return OuterSpace(
            *sizes, np.concatenate(levels), one_body, rotated, rotations[1], self.core_energy, self.spare_bytes
        )


def memory_for_integrals(ncore: int, ncas: int, nvir: int) -> dict[str, float]:
    return {"freeze more orbitals, or use a smaller basis": 8.0 * 3 * ((ncore + ncas) * (ncas + nvir)) ** 2}


def build_outer_space(mc: CASBase, density: Array, kept: Array, max_memory: float | None) -> OuterSpace:
    """For a state of `mc` with that one-particle `density`. `kept` is a mask of the orbitals that are not frozen."""
    mc = mc.undo_df() if isinstance(mc, df._DFHessianCASSCF) else mc  # which fits its steps, and not its energy
    orbitals, end = np.asarray(mc.mo_coeff), mc.ncore + mc.ncas
    core, active = orbitals[:, : mc.ncore], orbitals[:, mc.ncore : end]
    blocks = [core[:, kept[: mc.ncore]], active, orbitals[:, end:][:, kept[end:]]]
    hcore, core_density = mc.get_hcore(), 2 * core @ core.T
    inactive = hcore + mc.get_veff(mc.mol, core_density)
    core_energy = mc.energy_nuc() + np.vdot(hcore + inactive, core_density) / 2
    integrals = OuterIntegrals.transform(blocks, inactive, partial(_two_body, mc), core_energy, max_memory)
    return integrals.semicanonical(inactive + mc.get_veff(mc.mol, active @ density @ active.T))


def _two_body(mc: CASBase, orbitals: Sequence[Array]) -> Array:
    if "with_df" in dir(mc) and mc.with_df:
        return mc.with_df.ao2mo(orbitals, compact=False)
    source = mc.mol if mc._scf._eri is None else ao2mo.restore(8, mc._scf._eri, len(orbitals[0]))
    return ao2mo.general(source, orbitals, compact=False)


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
