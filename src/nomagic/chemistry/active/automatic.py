"""Choosing an active space from the natural orbitals of a cheap state in the whole valence space."""

from collections.abc import Callable

import numpy as np

from nomagic.arrays import Array
from nomagic.chemistry.active.densities import over_active
from nomagic.chemistry.active.mean_field import MeanField
from nomagic.chemistry.active.orbitals import Orbitals, Origin
from nomagic.chemistry.active.request import Shell
from nomagic.chemistry.active.rotation import InOrbitals
from nomagic.chemistry.active.shells import by_weight, like_functions, shell_functions, valence_shells
from nomagic.chemistry.active.space import ActiveSpace
from nomagic.chemistry.active.whole import WholeMolecule
from nomagic.errors import InputError
from nomagic.results.state import Result

USUAL_MOST = 14
#: Of the state that ranks the orbitals.
COMPONENTS = 12
_GENEROUS = 40  # orbitals, or twice those that may be chosen
_CORRELATED = 0.03  # from an occupation of 0 or 2
_ALIKE = 1e-3  # relative: the ranks of partners
_OWN_SHELL = 0.35  # the share with which an element's shell counts as one that an orbital is made of


def chosen_automatically(
    whole: WholeMolecule, field: MeanField, origin: Origin, most: int | None, solve: Callable[[ActiveSpace], Result]
) -> tuple[Array, Array]:
    """The core and the active orbitals. The mean field's singly occupied ones are always active."""
    most = most or max(USUAL_MOST, field.unpaired)
    generous = ActiveSpace.of(whole, _valence_space(whole, field, origin, max(_GENEROUS, 2 * most)))
    active, metric = generous.orbitals.active, whole.metric
    density = over_active(solve(generous).wavefunction, generous.space).rdm1s().sum(axis=0)
    turns = [active.T @ metric @ own @ active for own in generous.orbitals.symmetries(whole)]

    def averaged(matrix: Array) -> Array:
        return np.mean([turn @ matrix @ turn.T for turn in turns], axis=0)

    singles = active.T @ metric @ field.singles
    shares, basis = np.linalg.eigh(-averaged(singles @ singles.T))
    magnetic, others = np.split(basis, [max(field.unpaired, int((-shares > 0.3).sum()))], axis=1)
    occupations, natural = np.linalg.eigh(-others.T @ averaged(density) @ others)
    occupations, natural = -occupations, active @ others @ natural
    filled = round((sum(generous.integrals.electrons) - np.trace(magnetic.T @ density @ magnetic)) / 2 + 1e-3)
    filled = min(filled, (sum(generous.integrals.electrons) - field.unpaired) // 2)
    taken = _most_correlated(occupations, filled, most - magnetic.shape[1], has_others=bool(magnetic.size))
    if taken is None:
        raise InputError(f"--max-orbitals {most} is too few for the orbitals that are most correlated: allow more")
    is_filled = np.arange(len(occupations)) < filled
    chosen = np.hstack([natural[:, taken & is_filled], active @ magnetic, natural[:, taken & ~is_filled]])
    rest = field._replace(filled=natural[:, ~taken & is_filled], singles=chosen, empty=natural[:, ~taken & ~is_filled])
    core, chosen = _with_whole_shells(generous, rest, most)
    return np.hstack([generous.orbitals.core, core]), chosen


def _valence_shells_of(whole: WholeMolecule) -> list[Shell]:
    molecule = whole.molecule
    symbols = (molecule.atom_pure_symbol(atom) for atom in range(molecule.natm) if molecule.atom_charge(atom))
    return [shell for symbol in dict.fromkeys(symbols) for shell in valence_shells(symbol)]


def _valence_space(whole: WholeMolecule, field: MeanField, origin: Origin, most: int) -> Orbitals:
    functions = shell_functions(whole, _valence_shells_of(whole))
    core, active = like_functions(field, functions)
    filled = field.filled.shape[1] - core.shape[1]
    if active.shape[1] > most:
        core, active = _most_coupled(whole, core, active, filled, field.unpaired, most)
    return Orbitals(core, active, origin).symmetrised(whole)


def _most_coupled(
    whole: WholeMolecule, core: Array, active: Array, filled: int, unpaired: int, most: int
) -> tuple[Array, Array]:
    """For a large molecule: those orbitals that move most in first-order pair excitations."""
    size, held = active.shape[1], filled + unpaired
    hamiltonian = InOrbitals(whole, np.hstack([core, active]), core.shape[1], size)
    occupations = 1.0 * (np.arange(size) < filled) + (np.arange(size) < held)
    fock = active.T @ hamiltonian.fock(np.diag(occupations)) @ active
    lower, upper = slice(held), slice(filled, size)
    (holes, of_holes), (particles, of_particles) = (np.linalg.eigh(fock[own, own]) for own in (lower, upper))
    tensor = hamiltonian.mixed[hamiltonian.active][lower, upper, lower, upper]
    tensor = np.einsum("iajb,iI,aA,jJ,bB->IAJB", tensor, of_holes, of_particles, of_holes, of_particles, optimize=True)
    gaps = np.maximum(particles - holes[:, None], 0.2)
    amplitudes = tensor / np.add.outer(gaps, gaps)
    leaving = (of_holes @ np.einsum("iakb,jakb->ij", amplitudes, amplitudes) @ of_holes.T)[:filled, :filled]
    entering = (of_particles @ np.einsum("iajc,ibjc->ab", amplitudes, amplitudes) @ of_particles.T)[
        unpaired:, unpaired:
    ]
    (losses, below), (gains, above) = np.linalg.eigh(leaving), np.linalg.eigh(entering)
    weights = np.sort(np.r_[losses, gains])[::-1]
    least = weights[max(most - unpaired, 0)] * (1 + _ALIKE)
    doubles, empties = active[:, :filled] @ below, active[:, held:] @ above
    kept = [doubles[:, losses > least], active[:, filled:held], empties[:, gains > least]]
    return np.hstack([core, doubles[:, losses <= least]]), np.hstack(kept)


def _most_correlated(occupations: Array, filled: int, room: int, has_others: bool) -> Array | None:
    """A mask. Partners go together, and a closed shell gets at least one filled and one empty orbital."""
    is_filled = np.arange(len(occupations)) < filled
    ranks = np.where(is_filled, 2 - occupations, occupations)
    least = _CORRELATED
    if not has_others:
        least = min(
            least, *(0.7 * ranks[side].max(initial=np.inf if not side.any() else 0) for side in (is_filled, ~is_filled))
        )
    for threshold in (least, *(np.sort(ranks[ranks >= least]) * (1 + _ALIKE)), np.inf):
        taken = ranks >= threshold
        is_sound = has_others or ((taken & is_filled).any() and ((taken & ~is_filled).any() or is_filled.all()))
        if taken.sum() <= room and is_sound:
            return taken
    return None


def _with_whole_shells(generous: ActiveSpace, rest: MeanField, most: int) -> tuple[Array, Array]:
    """The `singles` of `rest` are the chosen ones. The shells that they are made of are completed, where they fit."""
    totals = {}
    for shell in _valence_shells_of(generous.whole):
        shares = by_weight(rest.singles, shell_functions(generous.whole, [shell]))[1]
        if shares.max() > _OWN_SHELL:
            totals[shell] = shares.sum()
    # A bare metal's s electrons bond beside its d electrons, however weakly the cheap state correlates them.
    held = generous.atomic_orbitals.weights(rest.filled)
    for inner in [shell for shell in totals if shell.momentum >= 2]:
        outer = valence_shells(inner.element)[-1]
        if max((own.sum() for name, own in held.items() if name.endswith(f" {outer}")), default=0) > _OWN_SHELL:
            totals.setdefault(outer, 0.0)
    for shell in sorted(totals, key=lambda own: -totals[own]):
        functions = shell_functions(generous.whole, [shell])
        (filled, in_filled), (empty, in_empty) = by_weight(rest.filled, functions), by_weight(rest.empty, functions)
        lacking = functions.shape[1] - int((by_weight(rest.singles, functions)[1] > 0.5).sum())
        weights = np.sort(np.r_[in_filled, in_empty, 0.0])[::-1]
        least = max(0.5, weights[min(lacking, len(weights) - 1)] + _ALIKE)
        chosen = np.hstack([filled[:, in_filled > least], rest.singles, empty[:, in_empty > least]])
        if chosen.shape[1] <= most:
            rest = rest._replace(
                filled=filled[:, in_filled <= least], singles=chosen, empty=empty[:, in_empty <= least]
            )
    return rest.filled, rest.singles
