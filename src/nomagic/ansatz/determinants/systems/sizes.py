"""The memory that a run on electrons takes, from its sizes alone."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from nomagic.ansatz.determinants.kernels.residual_pairs import scratch_bytes
from nomagic.ansatz.determinants.spin.rotations import most_unpaired
from nomagic.ansatz.wavefunction import LONGEST_VECTOR
from nomagic.runtime.threads import thread_count
from nomagic.solver.exact.space import DenseCost
from nomagic.solver.settings import Settings

#: The operations of the largest abelian point group, with spin flip.
POINT_GROUP_IMAGES = 16
_MOST_FOR_FULL_CI = 62  # orbitals: a string is the bits of an integer
# Products of H with a vector: for each spin, and for each state. And their seconds for each determinant, on a nominal
# machine: for an operation of the matrix product, and for an excitation.
_PRODUCTS_FOR_A_SPIN, _PRODUCTS_FOR_A_STATE, _OPERATION, _EXCITATION = 10, 25, 2.5e-11, 2.5e-9


def lattice_images(sites: int) -> int:
    """Translations, spin flip, and the reflections of a square or else of a rectangle."""
    return 2 * sites * (8 if math.isqrt(sites) ** 2 == sites else 4)


class Sizes(NamedTuple):
    orbitals: int
    electrons: tuple[int, int]
    tensors: int = 1  # of two-electron integrals. A sparse interaction has none.
    rank: int = 0  # the factors that replace those, if any
    basis: int = 0  # the functions that the orbitals are made of, if there are more of them

    def needs(self, components: int, settings: Settings) -> dict[str, float]:
        """The bytes of each part of a run, under the advice on how to make that part smaller."""
        size, basis = self.orbitals, max(self.basis, self.orbitals)
        frame = 8.0 * sum(count * (size - count) for count in self.electrons) ** 2
        integrals = 8 * (3.0 * self.rank * size**2 if self.rank else 3.0 * self.tensors * float(size) ** 4)
        remedies = " (a smaller basis, a frozen core) or density fitting" if self.tensors and not self.rank else ""
        advice = f"use fewer orbitals{remedies}"
        needs = {
            f"{advice}; there are {size:,}": integrals + (1 + 1.25 * thread_count()) * frame * bool(self.tensors),
            "use fewer components or orbitals": 8.0 * 16 * components * basis**2,
        }
        if settings.pt2 or settings.extrapolate:
            # Each thread's bra, its damped copy and scratch, and one ket. More kets are held if there is room.
            fewer = min(self.electrons, (size - self.electrons[0], size - self.electrons[1]), key=sum)
            scratch = scratch_bytes(size, fewer, settings.project_spin)
            needs["use fewer orbitals or threads for the correction"] = frame + thread_count() * (3 * frame + scratch)
        if settings.gradient:
            needs["use a smaller basis for a gradient"] = 8.0 * 10 * basis**4
        return needs

    def full_ci_cost(
        self, electrons: tuple[int, int], multiplicities: Sequence[int | None], states: int
    ) -> DenseCost | None:
        """As `System.dense_cost`, for states that have (n_α, n_β) `electrons`."""
        size, count, least = self.orbitals, sum(electrons), abs(electrons[0] - electrons[1]) + 1

        def determinants(multiplicity: int) -> int:
            alpha = (count + multiplicity - 1) // 2
            return math.comb(size, alpha) * math.comb(size, count - alpha) if alpha <= count else 0

        if size > _MOST_FOR_FULL_CI or determinants(least) > LONGEST_VECTOR:
            return None
        is_any = None in multiplicities
        spins = [n for n in range(least, most_unpaired(size, count) + 2, 2) if is_any or n in multiplicities]
        searched = sum(map(determinants, spins))
        wanted = states * (determinants(least) if is_any else searched)
        excitations = sum(n * (size - n + 1) for n in electrons)
        each = _OPERATION * (size * (size + 1)) ** 2 / 2 + _EXCITATION * excitations
        compressed = states * (1 if is_any else len(spins)) * determinants(least)
        products = _PRODUCTS_FOR_A_SPIN * (searched + compressed) + _PRODUCTS_FOR_A_STATE * wanted
        return DenseCost(each * products, 8.0 * (100 * searched + 20 * wanted + 30 * compressed + 4 * size**4))
