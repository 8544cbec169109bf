"""ipie's walkers, propagator and serial communicator, extended. All reliance on ipie's internals is here."""

import sys
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.determinants.hamiltonian.packing import pair_index
from nomagic.runtime.mpi import switched_off
from nomagic.runtime.threads import share_out


@contextmanager
def _without_mpi4py() -> Iterator[None]:
    loaded, sys.modules["mpi4py"] = sys.modules.get("mpi4py"), None  # type: ignore[assignment]
    try:
        yield
    finally:
        del sys.modules["mpi4py"]
        if loaded:
            sys.modules["mpi4py"] = loaded


# If it can, ipie starts MPI as it is imported, and waits there for every copy that the launcher started.
with _without_mpi4py() if switched_off() else nullcontext():
    import ipie.utils.mpi
    from ipie.hamiltonians.generic import GenericRealChol
    from ipie.propagation.phaseless_generic import PhaselessGeneric
    from ipie.qmc import comm as serial
    from ipie.trial_wavefunction.wavefunction_base import TrialWavefunctionBase
    from ipie.walkers.base_walkers import BaseWalkers


class OneProcess(serial.FakeComm):
    """ipie's `FakeComm` keeps one message for each tag, and so loses all but one of a step's clones."""

    def __init__(self) -> None:
        super().__init__()
        self._messages: deque[Array] = deque()

    def Isend(self, message: Array, **_: object) -> serial.FakeReq:
        self._messages.append(message)
        return serial.FakeReq()

    def Recv(self, received: Array, **_: object) -> None:
        received[...] = self._messages.popleft()


class _SerialMPI(serial.MPI):
    COMM_WORLD = OneProcess()


if switched_off() or ipie.utils.mpi.MPI is serial.MPI:
    ipie.utils.mpi.MPI = _SerialMPI  # where ipie's driver finds its communicator


@contextmanager
def seeded(*key: int) -> Iterator[None]:
    """ipie draws from NumPy's global generator, whose state is put back afterwards."""
    before = np.random.get_state()
    np.random.seed(np.random.SeedSequence(key).generate_state(4))
    try:
        yield
    finally:
        np.random.set_state(before)


class RestrictedWalkers(BaseWalkers):
    """The beta orbitals are the first of the alpha ones, and are not stored."""

    rhf, mpi_handler = True, None

    def __init__(self, orbitals: Array, weights: Array, hybrid_energies: Array) -> None:
        super().__init__(len(weights))
        self.phia, self.weight, self.hybrid_energy = orbitals.astype(complex), weights.copy(), hybrid_energies.copy()
        self.buff_names.append("phia")  # what a clone takes from its parent
        self.buff_size = self.set_buff_size_single_walker() // self.nwalkers
        self.walker_buffer = np.zeros(self.buff_size, dtype=complex)

    def reortho(self) -> None:
        """Each step works its overlaps out anew, so they need no rescaling."""
        self.phia = np.linalg.qr(self.phia)[0]

    reortho_batched = reortho


class BatchedPropagator(PhaselessGeneric):
    """ipie's phaseless step, with its loops over walkers done as batches."""

    def build(self, hamiltonian: GenericRealChol, trial: TrialWavefunctionBase) -> None:
        super().build(hamiltonian, trial)
        size = hamiltonian.nbasis
        self._unpacking = np.argsort(pair_index(size)[hamiltonian.sym_idx])[pair_index(size)].ravel()

    def propagate_walkers_one_body(self, walkers: RestrictedWalkers) -> None:
        walkers.phia = self.expH1[0] @ walkers.phia

    def apply_VHS(self, walkers: RestrictedWalkers, hamiltonian: GenericRealChol, xshifted: Array) -> None:
        """φ ← exp(i √Δτ Σ_γ x_γ L_γ) φ as a Taylor series, for the shifted fields x (factors, walkers)."""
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
