"""A mean field's orbitals by their occupation, from which an active space is chosen."""

from typing import NamedTuple

import numpy as np
from pyscf import scf

from nomagic.arrays import Array
from nomagic.chemistry.active.whole import WholeMolecule
from nomagic.chemistry.mean_field import natural_orbitals
from nomagic.linalg import diagonalise_within


class ReferenceOrbitals(NamedTuple):
    """Doubly occupied, singly occupied and empty orbitals (AOs, count), each by rising level. Energies in hartree."""

    filled: Array
    singles: Array
    empty: Array
    levels: Array
    energy: float
    #: In words.
    kind: str

    @classmethod
    def of(cls, whole: WholeMolecule, field: scf.hf.SCF, kind: str) -> "ReferenceOrbitals":
        """An unrestricted one gives its natural orbitals."""
        alpha, beta = sorted(getattr(field, "nelec", field.mol.nelec), reverse=True)
        if np.ndim(field.mo_coeff[0]) == 1:
            order = np.lexsort((field.mo_energy, -np.round(field.mo_occ, 6)))
            orbitals, levels = np.asarray(field.mo_coeff)[:, order], np.asarray(field.mo_energy)[order]
            filled, singles, empty = np.split(orbitals, [beta, alpha], axis=1)
            return cls(filled, singles, empty, levels, float(field.e_tot), kind)
        fock = np.mean(field.get_fock(dm=field.make_rdm1()), axis=0)
        blocks = np.split(natural_orbitals(field, whole.metric), [beta, alpha], axis=1)
        values, (filled, singles, empty) = zip(*(diagonalise_within(block, fock) for block in blocks), strict=True)
        return cls(filled, singles, empty, np.concatenate(values), float(field.e_tot), kind)

    @property
    def unpaired(self) -> int:
        return self.singles.shape[1]
