"""ipie's phaseless step for restricted walkers, with its loops over walkers done as batches."""

from typing import Any

import numpy as np
from ipie.propagation.phaseless_generic import PhaselessGeneric
from ipie.walkers.uhf_walkers import UHFWalkers

from nomagic.ansatz.determinants.hamiltonian.packing import pair_index
from nomagic.arrays import Array
from nomagic.runtime.threads import share_out


class RestrictedWalkers(UHFWalkers):
    """The beta orbitals are the first of the alpha ones, and are not stored."""

    def __init__(self, orbitals: Array, beta: int, mpi_handler: Any) -> None:
        count, size, alpha = orbitals.shape
        super().__init__(np.zeros((size, alpha)), alpha, 0, size, count, mpi_handler)
        self.phia, self.ndown, self.rhf = orbitals.astype(complex), beta, True
        self.ovlp, self.hybrid_energy = np.ones(count, dtype=complex), np.zeros(count, dtype=complex)

    def reortho(self) -> None:
        """Each step works its overlaps out anew, so they need no rescaling."""
        self.phia = np.linalg.qr(self.phia)[0]


class BatchedPropagator(PhaselessGeneric):
    def build(self, hamiltonian: Any, trial: Any = None, *arguments: Any, **options: Any) -> None:
        super().build(hamiltonian, trial, *arguments, **options)
        size = hamiltonian.nbasis
        self._unpacking = np.argsort(pair_index(size)[hamiltonian.sym_idx])[pair_index(size)].ravel()

    def propagate_walkers_one_body(self, walkers: RestrictedWalkers) -> None:
        walkers.phia = self.expH1[0] @ walkers.phia

    def apply_VHS(self, walkers: RestrictedWalkers, hamiltonian: Any, xshifted: Array) -> None:
        count, size, alpha = walkers.phia.shape

        def task(start: int, stop: int) -> None:
            fields = self.isqrt_dt * xshifted[:, start:stop]
            packed = (hamiltonian.chol_packed @ fields.view(float)).view(complex)
            potentials = packed.T.copy().take(self._unpacking, axis=1).reshape(-1, size, size)
            term = walkers.phia[start:stop]
            for order in range(1, self.exp_nmax + 1):
                term = potentials @ term
                term *= 1 / order
                walkers.phia[start:stop] += term

        share_out(task, count, count * size**2 * (len(xshifted) + 24 * alpha) / 4)
