"""What a state that is projected on a spatial symmetry can leave out of its expectation values.

If each operation h of a group takes Ψ to ±Ψ, then <Ψ|O|Ψ> = Σ_h <Φ|h† O h|Ψ>, where Φ has one determinant for every
set of images under that group. So the work is linear in the images, not quadratic.
"""

from typing import NamedTuple

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.translations import Operation
from nomagic.solver.assembly import Assembly


class Orbit(NamedTuple):
    bras: Array  # the determinants of Φ
    operations: Array  # (H, M): for each site, the one that it comes from, counted from 1, with a sign
    #: (basis, M): the sites over the state's orthonormal basis, if they are other orbitals than that.
    orbitals: Array | None = None

    @classmethod
    def whole(cls, count: int, size: int) -> "Orbit":
        return cls(np.arange(count), np.arange(1, size + 1)[None])

    @classmethod
    def of(cls, ansatz: Assembly, components: Array, size: int) -> "Orbit":
        """For the state that `ansatz.with_images` makes of the components."""
        moved, weights = ansatz.with_images(np.arange(1.0, components.shape[1] + 1)[None], np.ones((1, 1)))
        operations = [Operation(abs(row).astype(int) - 1, np.sign(row)) for row in moved]
        weights = abs(weights[:, 0]) / abs(weights[0, 0])
        fixing = [at for at, g in enumerate(operations) if weights[at] > 1 - 1e-9 and g.sources[0] < size]
        covered: set[bytes] = set()
        leaders = []
        for at, operation in enumerate(operations):
            if weights[at] > 1e-12 and operation.key not in covered:
                covered |= {operation.then(operations[other]).key for other in fixing}
                leaders.append(at)
        bras = np.add.outer(len(components) * np.array(leaders), np.arange(len(components))).ravel()
        return cls(bras, moved[fixing, :size].astype(int))

    def sum_images(self, matrices: Array, *, signed: bool) -> Array:
        """Over the operations, for matrices (..., M, M) between sites. Those of two densities are not `signed`."""
        total = np.zeros(matrices.shape)
        if self.orbitals is not None:  # a point group, which changes only signs
            for operation in self.operations:
                reflection = np.eye(len(self.orbitals)) - 2 * (self.orbitals * (operation < 0)) @ self.orbitals.T
                total += reflection @ matrices @ reflection
            return total
        for operation in self.operations:
            sites, signs = abs(operation) - 1, np.sign(operation) ** signed
            total += matrices[..., sites[:, None], sites] * np.outer(signs, signs)
        return total
