"""From the roots that the solver has selected to the states of a spectrum."""

from collections.abc import Sequence
from dataclasses import replace
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from nomagic.ansatz.determinants.wavefunction.transitions import transition_densities
from nomagic.ansatz.system import Problem, System
from nomagic.chemistry.symmetry.terms import Term, term_symbol
from nomagic.solver.estimate.gaps import Estimate
from nomagic.solver.excited.roots import Root
from nomagic.spectra.result import SpectrumState
from nomagic.spectra.sectors import SpinSector

_NEAR = 3.0  # uncertainties within which the partners of a level must agree


class Listed(NamedTuple):
    sector: SpinSector
    root: Root
    estimate: Estimate
    term: Term


def build_states(listed: Sequence[Listed], problem: Problem) -> list[SpectrumState]:
    """By rising estimate, with their gaps. Partners get the one estimate of their level."""
    levels = sorted(((_mean(level), level) for level in _levels(listed)), key=lambda pair: pair[0].energy)
    lowest, states = levels[0][0], []
    for number, (estimate, level) in enumerate(levels):
        gap = (estimate.energy - lowest.energy, estimate.gap_error(lowest)) if number else (0.0, 0.0)
        for sector, root, _, term in level:
            result = sector.result_of(root, problem)
            series = replace(result.extrapolations[0], energy=estimate.energy, error=estimate.error)
            label = term_symbol(sector.notes.multiplicity, term.irrep)
            states.append(SpectrumState(result.with_extrapolations([series]), label, number, estimate, *gap))
    return states


def describe_state(system: System, state: SpectrumState, lowest: SpectrumState, search: str | None) -> SpectrumState:
    """With its properties, and those of its transition from the `lowest`."""
    result = state.result
    properties = result.properties | system.properties(result.wavefunctions, np.array(result.energies))
    if search:
        properties["lower_state_search"] = search
    strength, character = _transition(system, state, lowest)
    result = replace(result, properties=properties)
    return replace(state, result=result, oscillator_strength=strength, single_character=character)


def with_outer_corrections(system: System, states: Sequence[SpectrumState]) -> list[SpectrumState]:
    """In the order of their total energies, if all have one, or else of their estimates, and with those gaps."""
    has_totals = all(state.result.total_energy is not None for state in states)
    numbers = dict.fromkeys(state.level for state in states)
    levels = [[state for state in states if state.level == number] for number in numbers]
    get_energy = attrgetter("result.total_energy" if has_totals else "estimate.energy")
    energies = [list(map(get_energy, level)) for level in levels]
    ranked = sorted(zip(map(np.mean, energies), levels, strict=True), key=lambda pair: pair[0])
    (least, (lowest, *_)), ordered = ranked[0], []
    for number, (energy, level) in enumerate(ranked):
        error = level[0].estimate.gap_error(lowest.estimate) if number else 0.0
        gap = float(energy - least)
        ordered += [replace(state, level=number, excitation=gap, excitation_error=error) for state in level]
    return [describe_state(system, state, ordered[0], None) for state in ordered]


def _transition(system: Any, state: SpectrumState, lowest: SpectrumState) -> tuple[float | None, float | None]:
    """The oscillator strength f = ⅔ ΔE |<0|r|n>|², and the single-excitation character Σ_σ ‖γ_σ‖², where they exist."""
    ground, has_atoms = lowest.result.wavefunction, getattr(system, "has_atoms", False)
    if state is lowest or not getattr(ground, "shared_basis", False):
        return 0.0 if has_atoms else None, None
    densities = transition_densities(ground, state.result.wavefunction)
    character = min(float(np.vdot(densities @ ground.metric, ground.metric @ densities)), 1.0)
    if not has_atoms or state.multiplicity != lowest.multiplicity:
        return 0.0 if has_atoms else None, character
    moment = np.tensordot(system.positions(), densities.sum(axis=0))
    return 2 / 3 * state.excitation * float(moment @ moment), character


def _levels(listed: Sequence[Listed]) -> list[list[Listed]]:
    """Partners have one term and spin, and estimates that agree. A level holds no more than its degeneracy."""
    levels: list[list[Listed]] = []
    for entry in sorted(listed, key=lambda entry: entry.estimate.energy):
        for level in levels:
            first, kind = level[0], (entry.term, entry.sector.notes.multiplicity)
            if len(level) < entry.term.degeneracy and (first.term, first.sector.notes.multiplicity) == kind:
                allowed = _NEAR * entry.estimate.gap_error(first.estimate) + 1e-7
                if entry.estimate.energy - first.estimate.energy < allowed:
                    level.append(entry)
                    break
        else:
            levels.append([entry])
    return levels


def _mean(level: Sequence[Listed]) -> Estimate:
    """Partners err alike, so their mean is no more certain than the best of them."""
    energies, drops, shared, unshared = np.array([state.estimate for state in level]).T
    weights = 1 / np.maximum(unshared, 1e-12) ** 2
    energy = energies[0] + np.average(energies - energies[0], weights=weights)
    drop = np.average(drops, weights=weights)
    return Estimate(float(energy), float(drop), float(shared.max()), float(unshared.min()))
