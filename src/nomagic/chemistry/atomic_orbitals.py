"""Orthonormal atomic orbitals (PySCF's meta-Löwdin ones), and the shares that atoms and shells have in an orbital."""

import warnings

import numpy as np
from pyscf import gto
from pyscf.lo import orth

from nomagic.aliases import Array

_LEAST_LISTED = 0.02


class AtomicOrbitals:
    def __init__(self, molecule: gto.Mole) -> None:
        metric = molecule.intor_symmetric("int1e_ovlp")
        with warnings.catch_warnings(action="ignore"):
            # PySCF's sorting into shells knows neither Cartesian functions nor ghosts.
            is_plain = not molecule.cart and molecule.atom_charges().all()
            atoms = "scf" if molecule.has_ecp() else "ano"  # the nodes of the latter do not suit a core potential
            functions = orth.orth_ao(molecule, pre_orth_ao=atoms, s=metric) if is_plain else orth.lowdin(metric)
        #: (AOs, AOs): takes an orbital's AO coefficients to its amplitudes on the atomic orbitals.
        self.projection = functions.T @ metric
        labels = molecule.ao_labels(fmt=False)
        self.atoms = np.array([atom for atom, *_ in labels])
        self.shells = np.array([f"{atom} {molecule.atom_pure_symbol(atom)} {shell}" for atom, _, shell, _ in labels])

    def weights(self, orbitals: Array) -> dict[str, Array]:
        """(orbitals,) for each shell of each atom, such as "0 Fe 3d": its share in each column of `orbitals`."""
        squares = np.square(self.projection @ orbitals)
        return {shell: squares[self.shells == shell].sum(axis=0) for shell in dict.fromkeys(self.shells.tolist())}

    def compositions(self, orbitals: Array) -> list[dict[str, float]]:
        """For each orbital, the shells that matter, the largest first."""
        weights, compositions = self.weights(orbitals), []
        for column in np.transpose(list(weights.values())).tolist():
            shares = [(shell, round(share, 3)) for shell, share in zip(weights, column, strict=True)]
            shares.sort(key=lambda pair: -round(pair[1], 2))
            compositions.append({shell: share for shell, share in shares if share >= _LEAST_LISTED})
        return compositions
