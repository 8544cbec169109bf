"""One rank's walkers, and a block of their steps."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np
from ipie.walkers.pop_controller import PopController

from nomagic.monte_carlo.adapter import BatchedPropagator, OneProcess, RestrictedWalkers, seeded
from nomagic.monte_carlo.guide import Guide
from nomagic.monte_carlo.result import Walkers
from nomagic.monte_carlo.settings import Sampling
from nomagic.monte_carlo.trial import AFQMCTrial
from nomagic.runtime import mpi

if TYPE_CHECKING:
    from mpi4py.MPI import Comm

T = TypeVar("T")
_CONTROL_EVERY = 5  # steps
_HEAVIEST = 0.1  # of the whole population's weight, as in ipie's driver


class Sums(NamedTuple):
    """Σ w, Σ w², Σ w E_local and Σ w E_hybrid over the walkers, at the end of a block."""

    weight: float
    squared_weight: float
    energy: float
    hybrid_energy: float
    #: Walkers that were lost to the phaseless condition, or whose local energy had to be capped.
    troubled: float


class Population:
    """All the walkers, shared among the MPI ranks if there are any."""

    def __init__(self, guide: Guide, sampling: Sampling, walkers: Walkers) -> None:
        self._handle = mpi.Handle() if mpi.rank_count() > 1 else None
        if self._handle:
            mpi.on_all(_take_share, self._handle.key, guide, sampling, walkers)
        else:
            self._share = _Share(guide, sampling, walkers, OneProcess())

    def advance(self, block: int, shift: float | None) -> Sums:
        """`shift` is the last block's mean hybrid energy. Each block is seeded anew, so a run resumes exactly."""
        return Sums(*np.sum(self._on_shares(_Share.advance, block, shift), axis=0))

    def walkers(self) -> Walkers:
        return Walkers(*map(np.concatenate, zip(*self._on_shares(_Share.state), strict=True)))

    def _on_shares(self, method: Callable[..., T], *arguments: object) -> list[T]:
        if self._handle:
            return mpi.on_all(_call_share, self._handle.key, method, *arguments)
        return [method(self._share, *arguments)]


def _take_share(rank: int, ranks: int, key: int, guide: Guide, sampling: Sampling, walkers: Walkers) -> None:
    share = Walkers(*(np.split(array, ranks)[rank] for array in walkers))
    mpi.held[key] = _Share(guide, sampling, share, mpi.communicator())


def _call_share(rank: int, ranks: int, key: int, method: Callable[..., T], *arguments: object) -> T:
    return method(mpi.held[key], *arguments)


class _Share:
    def __init__(self, guide: Guide, sampling: Sampling, walkers: Walkers, communicator: "Comm | OneProcess") -> None:
        self._sampling, self._communicator, self._trial = sampling, communicator, AFQMCTrial(guide)
        self._walkers = RestrictedWalkers(*walkers)
        self._propagator = BatchedPropagator(sampling.time_step)
        self._propagator.build(self._trial.hamiltonian, self._trial)
        self._controller = PopController(len(walkers.weights), sampling.block_steps, communicator)

    def state(self) -> Walkers:
        return Walkers(self._walkers.phia.copy(), self._walkers.weight.copy(), self._walkers.hybrid_energy.copy())

    def advance(self, block: int, shift: float | None) -> Sums:
        walkers, trial, propagator = self._walkers, self._trial, self._propagator
        if shift is None:  # ipie's hybrid energy leaves out the constants
            shift = trial.energy - trial.hamiltonian.ecore - (propagator.mf_shift**2).sum().real / 2
            walkers.hybrid_energy[:] = shift
        lost, steps = 0, self._sampling.block_steps
        with seeded(self._sampling.seed, self._communicator.rank, block), np.errstate(all="ignore"):
            for step in range(1, steps + 1):
                alive = np.count_nonzero(walkers.weight)
                propagator.propagate_walkers(walkers, trial.hamiltonian, trial, shift)
                self._bound_weights()
                lost += int(alive - np.count_nonzero(walkers.weight))
                if step == steps:
                    sums = self._measure(lost)
                if step % _CONTROL_EVERY == 0 or step == steps:
                    self._control()
        return sums

    def _bound_weights(self) -> None:
        walkers = self._walkers
        broken = ~np.isfinite(walkers.weight * walkers.hybrid_energy)
        walkers.weight[broken] = walkers.hybrid_energy[broken] = 0
        np.minimum(walkers.weight, max(_HEAVIEST * self._controller.ntot_walkers, 4), out=walkers.weight)

    def _control(self) -> None:
        # ipie prints and raises if all the weight is gone. The caller learns of that from the sums.
        if self._communicator.allreduce(self._walkers.weight.sum()) > 1e-8:
            self._controller.pop_control(self._walkers, self._communicator)
            self._walkers.orthogonalise()

    def _measure(self, lost: int) -> Sums:
        walkers, centre, width = self._walkers, self._trial.energy, self._propagator.ebound
        weights = walkers.weight
        energies = np.nan_to_num(self._trial.local_energies(walkers).real, nan=centre)
        capped = int(np.count_nonzero(weights * (abs(energies - centre) > width)))
        energy, hybrid = weights @ energies.clip(centre - width, centre + width), weights @ walkers.hybrid_energy.real
        return Sums(weights.sum(), float(weights @ weights), float(energy), float(hybrid), lost + capped)
