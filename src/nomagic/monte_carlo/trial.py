"""`AFQMCTrial`: a sum of determinants as a trial state that ipie can drive."""

from functools import cached_property

import numpy as np
from ipie.estimators.energy import local_energy
from ipie.hamiltonians.generic import GenericRealChol
from ipie.systems.generic import Generic
from ipie.trial_wavefunction.wavefunction_base import TrialWavefunctionBase
from ipie.utils.mpi import MPIHandler
from ipie.walkers.base_walkers import BaseWalkers
from ipie.walkers.uhf_walkers import UHFWalkers

from nomagic.aliases import Array
from nomagic.chemistry.saved import require_determinants
from nomagic.errors import InputError
from nomagic.monte_carlo.guide import Guide
from nomagic.runtime.threads import using_threads


class AFQMCTrial(TrialWavefunctionBase):
    """The state of a `Result` or a finished `NOMAGIC`, as an ipie trial over its active orbitals.

    ```python
    trial = nomagic.AFQMCTrial(result)
    AFQMC.build(trial.nelec, trial.hamiltonian, trial, walkers=trial.walkers(200), num_walkers=200).run()
    ```

    `nelec` is (n_α, n_β) of a walker, with n_α ≥ n_β. The local energy is that of the result's Hamiltonian, so
    give ipie `hamiltonian` and no other. A spin-projected state needs restricted walkers, such as those of `walkers`:
    its overlaps are then exact up to one constant factor, and the sum of `Ga` and `Gb` is exact.
    """

    def __init__(self, result: object) -> None:
        if isinstance(result, Guide):
            self._guide, self._needs_restricted = result, False
        else:
            result = require_determinants(result, "guide AFQMC")
            with using_threads():
                self._guide = Guide.of(result)
            spin_rotated = self._guide.electrons != self._guide.integrals.electrons
            self._needs_restricted = spin_rotated or hasattr(result.wavefunction, "multiplicity")
        guide = self._guide
        super().__init__(guide.rows, guide.electrons, guide.integrals.size)
        self._elements = guide.elements()
        self._num_dets = self._max_num_dets = len(guide.rows)
        self.energy, self.half_rotated = guide.energy, True
        self.G = np.array([guide.density / 2] * 2, dtype=complex)  # ipie uses only the sum, as its mean-field shift

    def __repr__(self) -> str:
        return f"<AFQMCTrial of {self.num_dets} determinants, for {self.nalpha} + {self.nbeta} electrons>"

    @cached_property
    def hamiltonian(self) -> GenericRealChol:
        """ipie's form of the result's Hamiltonian."""
        integrals, factors = self._guide.integrals, self._guide.factors
        columns = np.ascontiguousarray(factors.reshape(len(factors), -1).T)
        return GenericRealChol(np.array(integrals.one_body), columns, integrals.constant)

    def walkers(self, count: int, mpi_handler: MPIHandler | None = None) -> UHFWalkers:
        """`count` walkers for this rank, at the restricted determinant that overlaps the state most."""
        orbitals = self._guide.first_walker()
        both = np.hstack([orbitals, orbitals[:, : self.nbeta]])
        walkers = UHFWalkers(both, self.nalpha, self.nbeta, self.nbasis, count, mpi_handler or MPIHandler())
        walkers.build(self)
        return walkers

    def build(self) -> None:
        """ipie's hook. The trial is complete once it is made."""

    def half_rotate(self, hamiltonian: GenericRealChol, comm: object = None) -> None:
        """ipie's hook. Nothing needs rotating, so this only checks the Hamiltonian."""
        self._check_hamiltonian(hamiltonian)

    def calc_overlap(self, walkers: BaseWalkers) -> Array:
        """(walkers,): <Ψ|φ>."""
        with using_threads():
            return self._elements.overlap(*self._orbitals(walkers))

    def calc_greens_function(self, walkers: BaseWalkers, build_full: bool = True) -> Array:
        """Return the overlaps, and set `walkers.Ga` and `Gb`, (walkers, M, M), to <Ψ|a†_p a_q|φ> / <Ψ|φ>."""
        alpha, beta = self._orbitals(walkers)
        with using_threads():
            overlap, of_alpha, of_beta = self._elements.overlap_gradient(alpha, beta)
            reciprocal = _reciprocal(overlap)[:, None, None]
            walkers.Ga = np.multiply(of_alpha, reciprocal, order="C") @ alpha.mT
            walkers.Gb = np.multiply(of_beta, reciprocal, order="C") @ beta.mT
        return overlap

    def calc_force_bias(self, hamiltonian: GenericRealChol, walkers: BaseWalkers, mpi_handler: object = None) -> Array:
        """(walkers, factors): the mixed value of each Cholesky factor, after `calc_greens_function`."""
        (p, q), total = hamiltonian.sym_idx, (walkers.Ga + walkers.Gb).reshape(walkers.nwalkers, -1).T.copy()
        packed = total[p * self.nbasis + q] + total[q * self.nbasis + p]
        packed[p == q] /= 2
        return (hamiltonian.chol_packed.T @ packed.view(float)).view(complex).T

    def local_energies(self, walkers: BaseWalkers) -> Array:
        """(walkers,): <Ψ|H|φ> / <Ψ|φ>, with the Hamiltonian's constant."""
        with using_threads():
            overlap, element = self._elements.energy(*self._orbitals(walkers))
        return element * _reciprocal(overlap)

    def _orbitals(self, walkers: BaseWalkers) -> tuple[Array, Array]:
        alpha, beta = walkers.phia, walkers.phia[:, :, : self.nbeta] if walkers.rhf else walkers.phib
        if (shapes := (alpha.shape[1:], beta.shape[1:])) != tuple((self.nbasis, count) for count in self.nelec):
            raise InputError(f"walkers of shapes {shapes} do not fit {self.nelec} electrons in {self.nbasis} orbitals")
        if self._needs_restricted and not np.allclose(alpha[:, :, : self.nbeta], beta, atol=1e-7):
            raise InputError("this trial needs restricted walkers, which keep their spin: use trial.walkers()")
        return alpha, beta

    def _check_hamiltonian(self, hamiltonian: GenericRealChol) -> None:
        integrals = self._guide.integrals
        if hamiltonian.H1.shape != integrals.one_body.shape or not np.allclose(hamiltonian.H1, integrals.one_body):
            raise InputError("this is not the Hamiltonian of the trial's result: use trial.hamiltonian")


def _reciprocal(overlap: Array) -> Array:
    """A walker with no overlap has no weight, and must not spread NaNs."""
    return np.divide(1, overlap, out=np.zeros_like(overlap), where=overlap != 0)


@local_energy.dispatch
def _local_energy(system: Generic, hamiltonian: GenericRealChol, walkers: UHFWalkers, trial: AFQMCTrial) -> np.ndarray:
    """ipie's columns: the total, its one-body part with the constant, and the rest."""
    trial._check_hamiltonian(hamiltonian)
    total = trial.local_energies(walkers)
    one_body = hamiltonian.ecore + np.tensordot(walkers.Ga + walkers.Gb, hamiltonian.H1[0])
    return np.column_stack([total, one_body, total - one_body])
