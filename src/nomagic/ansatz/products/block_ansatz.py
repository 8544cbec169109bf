"""Products of exact states of blocks as components."""

from functools import reduce

import numpy as np

from nomagic.ansatz.products.ansatz import ProductRows
from nomagic.ansatz.products.blocks import Blocks
from nomagic.ansatz.products.mean_field import mean_field, typical_gap
from nomagic.ansatz.products.terms import TermSum
from nomagic.arrays import Array


class BlockProducts(ProductRows):
    """Operators between a block's levels would be too many. So a move adds one product of the sites' mean-field levels
    to a block's vector, in the phase of that vector's overlap with the mean field.
    """

    def __init__(self, operator: TermSum, blocks: Blocks, dtype: type) -> None:
        spectra = mean_field(operator, blocks.dimensions, dtype)
        reference = blocks.merged_rows(np.concatenate([vectors[:, 0] for _, vectors in spectra])[None].astype(dtype))
        super().__init__(blocks.merged_terms(operator), blocks.sizes, reference, typical_gap(operator, spectra))
        #: The basis of each block, as the two factors of a Kronecker product.
        self._bases = [
            [reduce(np.kron, [np.eye(1), *(spectra[site][1] for site in half)]) for half in np.array_split(group, 2)]
            for group in blocks.groups
        ]
        costs = ([spectra[site][0] - spectra[site][0][0] for site in group] for group in blocks.groups)
        energies = np.concatenate([reduce(np.add.outer, own).ravel() for own in costs])
        self._energies = np.maximum(energies, 2 * self.energy_scale)

    def to_generators(self, components: Array, gradient: Array) -> Array:
        return self._rotated(gradient * self._phases(components).conj(), back=False)

    def from_generators(self, components: Array, amplitudes: Array) -> Array:
        return self.tangent(components, self._rotated(amplitudes, back=True) * self._phases(components))

    def generator_energies(self) -> Array:
        return self._energies

    def _phases(self, components: Array) -> Array:
        overlaps = np.add.reduceat(components * self._reference.conj(), self._starts, axis=1)
        return np.repeat(np.sign(overlaps + 1e-100), self._dimensions, axis=1)

    def _rotated(self, rows: Array, back: bool) -> Array:
        parts = []
        for own, bases in zip(np.split(rows, self._starts[1:], axis=1), self._bases, strict=True):
            left, right = bases if back else (basis.conj().T for basis in bases)
            half = (own.reshape(-1, len(right)) @ right.T).reshape(len(rows), len(left), -1)
            parts.append((left @ half).reshape(len(rows), -1))
        return np.hstack(parts)
