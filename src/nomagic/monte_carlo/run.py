"""An AFQMC run, from the checks before it to the file after it."""

import hashlib
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np

from nomagic.ansatz.determinants.systems.sizes import Sizes
from nomagic.diagnostics import warn
from nomagic.errors import InputError
from nomagic.monte_carlo.extra import load_ipie
from nomagic.monte_carlo.guide import Guide
from nomagic.monte_carlo.result import AFQMCResult, Trace, Walkers, estimate_of
from nomagic.monte_carlo.settings import TIME_STEP, WALKERS_A_RANK, Ending, Sampling
from nomagic.pipeline.session import Session
from nomagic.results.state import Result
from nomagic.runtime.memory import require_memory, sparing
from nomagic.runtime.mpi import rank_count
from nomagic.solver.settings import Settings

_IPIE_BYTES = 1.5e8


class Sampled(NamedTuple):
    """The state of a run, for `progress`."""

    steps: int
    energy: float
    error: float | None
    seconds: float


def choose_sampling(given: dict[str, Any], saved: AFQMCResult | None) -> Sampling:
    """What is not given is that of the run being resumed, or the default."""
    usual = saved.sampling if saved else Sampling(WALKERS_A_RANK * rank_count(), TIME_STEP, 0)
    sampling = replace(usual, **{name: value for name, value in given.items() if value is not None})
    for name, value in asdict(sampling).items():
        if saved and value != getattr(usual, name):
            raise InputError(f"cannot resume with {name} = {value}: the saved run has {getattr(usual, name)}")
    sampling.require_shared_by(rank_count())
    return sampling


class Run:
    def __init__(self, state: Result, sampling: Sampling, ending: Ending, session: Session[AFQMCResult]) -> None:
        self._state, self._sampling, self._ending, self._session = state, sampling, ending, session

    def run(self, max_memory: float | None) -> AFQMCResult:
        state, saved = self._state, self._session.saved
        fingerprint = hashlib.sha256(np.append(state.wavefunction.coefficients, state.energy).tobytes()).hexdigest()
        if saved and saved.notes["fingerprint"] != fingerprint:
            raise InputError("cannot resume: the saved AFQMC run had another trial state")
        with sparing(require_memory(self._memory_needs(), max_memory)):
            guide = Guide.of(state).for_restricted_walkers()
            notes = {
                "system": state.problem.notes["title"],
                "unit": state.unit,
                "multiplicity": guide.multiplicity,
                "determinants": len(state.wavefunction),
                "target_error": self._ending.target_error and float(self._ending.target_error),
                "fingerprint": fingerprint,
            }
            result = self._sampled(guide, notes)
        for doubt in result.doubts():
            warn(doubt)
        return result

    def _sampled(self, guide: Guide, notes: dict[str, Any]) -> AFQMCResult:
        load_ipie()
        from nomagic.monte_carlo.population import Population

        sampling, count, session = self._sampling, self._sampling.walkers, self._session
        if saved := session.saved:
            walkers, rows = saved.population, list(zip(*saved.trace, strict=True))
        else:
            orbitals = np.repeat(guide.first_walker()[None], count, axis=0)
            walkers, rows = Walkers(orbitals, np.ones(count), np.zeros(count, dtype=complex)), []
        population = Population(guide, sampling, walkers)

        def result(reason: str) -> AFQMCResult:
            return AFQMCResult(
                guide.energy, sampling, _trace(rows), reason, session.seconds, notes, population.walkers()
            )

        def sample() -> AFQMCResult:
            while not rows or not (reason := self._reason_to_end(rows)):
                sums = population.advance(len(rows), rows[-1][-1] if rows else None)
                if not sums.weight > 1e-8:
                    raise InputError(
                        f"every walker was lost within {(len(rows) + 1) * sampling.block_steps} steps: the time step "
                        f"of {sampling.time_step:g} is too long for this Hamiltonian"
                    )
                energy, hybrid = sums.energy / sums.weight, sums.hybrid_energy / sums.weight
                rows.append((energy, sums.weight**2 / sums.squared_weight, sums.troubled / count, hybrid))
                session.checkpoint.offer(lambda: result("unfinished").to_group())
            return result(reason)

        return session.run(sample)

    def _reason_to_end(self, rows: Sequence[tuple[float, ...]]) -> str | None:
        ending, steps = self._ending, len(rows) * self._sampling.block_steps
        if len(rows) % (1 + len(rows) // 500) == 0:  # the analysis grows with the run
            found = estimate_of(_trace(rows))
            if progress := self._session.progress:
                progress(Sampled(steps, found.mean, found.error, self._session.seconds))
            if ending.target_error and found.reliable and (found.error or 0.0) <= ending.target_error:
                return "target error"
        return "step limit" if ending.max_steps and steps >= ending.max_steps else self._session.stopper.reason()

    def _memory_needs(self) -> dict[str, float]:
        """Of one rank."""
        arrays, determinants = self._state.problem.arrays, len(self._state.wavefunction)
        size, electrons = arrays["one_body"].shape[1], tuple(arrays["electrons"].tolist())
        fitted = len(arrays["factors"][0]) if "factors" in arrays else 0
        sparse = "two_body_values" in arrays
        rank = fitted or size * (1 if sparse else 12)
        integrals = Sizes(size, electrons, int(not sparse), fitted).needs(0, Settings(1))
        frame = 8.0 * sum(count * (size - count) for count in electrons) ** 2
        walker = 16.0 * (7 * size**2 + 8 * rank + 24 * size * sum(electrons))
        return {
            "use fewer orbitals": sum(integrals.values()) + 2 * frame + 8.0 * 3 * rank * size**2 + _IPIE_BYTES,
            "use fewer walkers": walker * self._sampling.walkers / rank_count(),
            "use a trial with fewer determinants": 8.0 * 8 * determinants * size * sum(electrons),
        }


def _trace(rows: Sequence[tuple[float, ...]]) -> Trace:
    return Trace(*np.array(rows).T)
