"""An AFQMC run, from the checks before it to the file after it."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import NamedTuple

import numpy as np

from nomagic.aliases import JsonObject
from nomagic.ansatz.determinants.systems.sizes import Sizes
from nomagic.errors import InputError, warn
from nomagic.keywords import pick
from nomagic.monte_carlo.extra import load_ipie
from nomagic.monte_carlo.guide import Guide
from nomagic.monte_carlo.result import AFQMCResult, Trace, Walkers, estimate_of
from nomagic.monte_carlo.settings import TIME_STEP, WALKERS_PER_RANK, Ending, Sampling
from nomagic.pipeline.resume import Saved
from nomagic.pipeline.session import Session
from nomagic.results.state import Result
from nomagic.runtime.memory import require_memory, using_spare_memory
from nomagic.runtime.mpi import rank_count
from nomagic.solver.run import StopReason
from nomagic.solver.settings import Settings

_IPIE_BYTES = 1.5e8


class Sampled(NamedTuple):
    """The state of a run, for `progress`."""

    steps: int
    energy: float
    error: float | None
    seconds: float


def run_afqmc(
    trial: Result,
    given: Mapping[str, float | None],
    ending: Ending,
    max_memory: float | None,
    saved: Saved[AFQMCResult],
    session: Session,
) -> AFQMCResult:
    """Those fields of the `Sampling` that are not `given` are the saved run's, or the defaults."""
    earlier = saved.result
    sampling = earlier.sampling if earlier else Sampling(WALKERS_PER_RANK * rank_count(), TIME_STEP, 0)
    sampling = pick(Sampling, asdict(sampling) | {name: value for name, value in given.items() if value is not None})
    fingerprint = hashlib.sha256(np.append(trial.wavefunction.coefficients, trial.energy).tobytes()).hexdigest()
    if earlier:
        for name, value in asdict(sampling).items():
            if value != (before := getattr(earlier.sampling, name)):
                raise saved.refusal(f"the saved run has {name} = {before}, and this one {name} = {value}")
        if earlier.notes["fingerprint"] != fingerprint:
            raise saved.refusal("the saved AFQMC run had another trial state")
    if sampling.walkers % rank_count():
        raise InputError(f"{sampling.walkers} walkers cannot be shared equally among {rank_count()} MPI ranks")
    with using_spare_memory(require_memory(_memory_needs(trial, sampling), max_memory)):
        guide = Guide.of(trial).for_restricted_walkers()
        notes = {
            "system": trial.problem.notes["title"],
            "unit": trial.unit,
            "multiplicity": guide.multiplicity,
            "determinants": len(trial.wavefunction),
            "target_error": ending.target_error and float(ending.target_error),
            "fingerprint": fingerprint,
        }
        result = _sample(guide, sampling, ending, notes, earlier, session)
    for doubt in result.doubts():
        warn(doubt)
    return result


def _sample(
    guide: Guide, sampling: Sampling, ending: Ending, notes: JsonObject, earlier: AFQMCResult | None, session: Session
) -> AFQMCResult:
    load_ipie()
    from nomagic.monte_carlo.population import Population

    count = sampling.walkers
    if earlier:
        walkers, rows = earlier.population, list(zip(*earlier.trace, strict=True))
    else:
        orbitals = np.repeat(guide.first_walker()[None], count, axis=0)
        walkers, rows = Walkers(orbitals, np.ones(count), np.zeros(count, dtype=complex)), []
    population = Population(guide, sampling, walkers)

    def result(reason: StopReason) -> AFQMCResult:
        return AFQMCResult(guide.energy, sampling, _trace(rows), reason, session.seconds, notes, population.walkers())

    session.begin("sample")
    session.start_work()
    while not rows or not (reason := _reason_to_end(rows, len(rows) * sampling.block_steps, ending, session)):
        sums = population.advance(len(rows), rows[-1][-1] if rows else None)
        if not sums.weight > 1e-8:
            raise InputError(
                f"every walker was lost within {(len(rows) + 1) * sampling.block_steps} steps: the time step "
                f"of {sampling.time_step:g} is too long for this Hamiltonian"
            )
        energy, hybrid = sums.energy / sums.weight, sums.hybrid_energy / sums.weight
        rows.append((energy, sums.weight**2 / sums.squared_weight, sums.troubled / count, hybrid))
        session.offer(lambda: result(StopReason.UNFINISHED))
    return result(reason)


def _reason_to_end(
    rows: Sequence[tuple[float, ...]], steps: int, ending: Ending, session: Session
) -> StopReason | None:
    if len(rows) % (1 + len(rows) // 500) == 0:  # the analysis grows with the run
        estimate = estimate_of(_trace(rows))
        if progress := session.progress:
            progress(Sampled(steps, estimate.mean, estimate.error, session.seconds))
        if ending.target_error and estimate.reliable and (estimate.error or 0.0) <= ending.target_error:
            return StopReason.TARGET_ERROR
    return StopReason.STEP_LIMIT if ending.max_steps and steps >= ending.max_steps else session.stopper.reason()


def _memory_needs(trial: Result, sampling: Sampling) -> dict[str, float]:
    """Of one rank."""
    arrays, determinants = trial.problem.arrays, len(trial.wavefunction)
    size, electrons = arrays["one_body"].shape[1], tuple(arrays["electrons"].tolist())
    fitted = len(arrays["factors"][0]) if "factors" in arrays else 0
    sparse = "two_body_values" in arrays
    rank = fitted or size * (1 if sparse else 12)
    integrals = Sizes(size, electrons, int(not sparse), fitted).needs(0, Settings(1))
    frame = 8.0 * sum(count * (size - count) for count in electrons) ** 2
    walker = 16.0 * (7 * size**2 + 8 * rank + 24 * size * sum(electrons))
    return {
        "use fewer orbitals": sum(integrals.values()) + 2 * frame + 8.0 * 3 * rank * size**2 + _IPIE_BYTES,
        "use fewer walkers": walker * sampling.walkers / rank_count(),
        "use a trial with fewer determinants": 8.0 * 8 * determinants * size * sum(electrons),
    }


def _trace(rows: Sequence[tuple[float, ...]]) -> Trace:
    return Trace(*np.array(rows).T)
