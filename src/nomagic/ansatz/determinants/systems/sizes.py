"""The memory that a run on electrons takes, from its sizes alone."""

import math
from typing import NamedTuple

from nomagic.ansatz.determinants.kernels.residual_pairs import scratch_bytes
from nomagic.runtime.threads import thread_count
from nomagic.solver.settings import Settings

#: The operations of the largest abelian point group, with spin flip.
POINT_GROUP_IMAGES = 16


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
