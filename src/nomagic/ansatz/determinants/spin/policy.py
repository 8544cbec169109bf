"""Which spins may be asked for, the penalties that steer towards one without projection, and the warnings."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from nomagic.ansatz.determinants.hamiltonian.integrals import Integrals
from nomagic.ansatz.determinants.spin.rotations import most_unpaired, multiplet_count
from nomagic.errors import InputError, warn
from nomagic.solver.assembly import Assembly
from nomagic.solver.run import CUT_SHORT, Solution
from nomagic.solver.settings import Settings
from nomagic.solver.stages import Attempt, Stages, Start

SPIN_PENALTY = 0.15  # times the energy scale. It lifts a molecule's triplet by 0.3 Ha, past most singlet-triplet gaps
_MOST_SPIN_PENALTY = 50.0
_WEAK_SPIN_PENALTY = 0.005  # a stronger one costs energy, as components go to purity
_LEAST_TO_PURIFY = 16  # fewer components have none to spare for purity
_CONTAMINATED = 0.1


def target_multiplicity(settings: Settings, electrons: tuple[int, int]) -> int | None:
    """The 2S + 1 that was asked for. Projection defaults to S = |S_z|, and otherwise None leaves the spin free."""
    return settings.multiplicity or (abs(electrons[0] - electrons[1]) + 1 if settings.project_spin else None)


def check_spin(settings: Settings, integrals: Integrals) -> None:
    if target_multiplicity(settings, integrals.electrons) and not integrals.spin_free:
        asked = "--project-spin cannot be used" if settings.project_spin else "a multiplicity cannot be chosen"
        raise InputError(
            f"{asked} when the integrals differ between the spins, as unrestricted ones and a frozen UHF core do"
        )
    require_multiplicity(settings, integrals.size, integrals.electrons)


def require_multiplicity(settings: Settings, size: int, electrons: tuple[int, int]) -> None:
    """Refuse a multiplicity, or a number of roots with it, that (n_α, n_β) electrons in `size` orbitals cannot have."""
    if (multiplicity := target_multiplicity(settings, electrons)) is None:
        return
    count, two_sz = sum(electrons), abs(electrons[0] - electrons[1])
    if settings.project_spin:
        require_possible(multiplicity, size, count)
    if multiplicity - 1 < two_sz or (multiplicity - 1 > two_sz and not settings.project_spin):
        raise InputError(
            f"multiplicity {multiplicity} needs N_alpha - N_beta = {multiplicity - 1}"
            f"{' or less' * settings.project_spin}, but the system has {two_sz}: set its spin (--spin, mol.spin) or "
            f"its numbers of electrons{', or use --project-spin' * (multiplicity - 1 > two_sz)}"
        )
    if settings.roots > (states := multiplet_count(size, count, multiplicity)):
        raise InputError(
            f"{settings.roots} roots were asked for, but the space holds only {states} states of "
            f"multiplicity {multiplicity}"
        )


def require_possible(multiplicity: int, size: int, electrons: int) -> None:
    if not multiplet_count(size, electrons, multiplicity):
        raise InputError(
            f"{electrons} electrons in {size} orbitals cannot have multiplicity {multiplicity}: it must be "
            f"{'even' if electrons % 2 else 'odd'} and at most {most_unpaired(size, electrons) + 1}"
        )


class SpinDoubt(str):
    """A warning that the state may not have the spin that was meant."""


def diagnose_spin(spin_square: float, electrons: tuple[int, int], settings: Settings) -> str | None:
    """What to tell the user of a state with this <S²>, if anything. It completes "the state ..."."""
    if settings.project_spin:
        return None
    spins = abs(electrons[0] - electrons[1]) / 2 + np.arange(1 if settings.multiplicity else min(electrons) + 1)
    least, distances = spins[0], abs(spins * (spins + 1) - spin_square)
    spin, cure = spins[distances.argmin()], f"--project-spin (project_spin in Python) gives exactly S = {least:g}"
    if distances.min() > _CONTAMINATED:
        return f"is spin-contaminated{f', with S nearer {spin:g}, which exceeds S_z' * bool(spin > least)}: {cure}"
    if spin > least and settings.roots == 1 and "odd" not in (settings.sector or "").lower():
        cure += f", and --multiplicity {2 * least + 1:g} nearly"
        return f"has S = {spin:g} on average, which exceeds S_z = {least:g}: {cure}"
    return None


def spin_mixing(spin_square: float, electrons: tuple[int, int]) -> float:
    """From 0 to 1. A mixture can come near a spin above the least by chance, so a distance from that counts more."""
    spins = abs(electrons[0] - electrons[1]) / 2 + np.arange(min(electrons) + 1)
    distances = abs(spins * (spins + 1) - spin_square)
    return min(float(distances.min()) * (4 if distances.argmin() else 1), 1.0)


def warn_about_spin(spin_squares: Sequence[float], electrons: tuple[int, int], settings: Settings) -> None:
    for root, value in enumerate(spin_squares):
        if doubt := diagnose_spin(value, electrons, settings):
            state = f"root {root}" if settings.roots > 1 else "the state"
            warn(SpinDoubt(f"{state} (<S^2> = {value:.3f}) {doubt}"))


class SpinPenalty:
    """Optimises a state under H + λ [S² − S_z(S_z + 1)]. Reported energies are without the penalty λ.

    `penalized` gives the ansatz for a λ, and `spin_squares` gives <S²> of each root of a solution.
    """

    def __init__(
        self,
        stages: Stages,
        integrals: Integrals,
        scale: float,
        penalized: Callable[[float], Assembly],
        spin_squares: Callable[[Attempt, Solution], list[float]],
    ) -> None:
        self._stages, self._scale, self._penalized, self._spin_squares = stages, scale, penalized, spin_squares
        self._least, self._spin_free = abs(integrals.electrons[0] - integrals.electrons[1]) / 2, integrals.spin_free

    def solve_lowest_spin(
        self, begin: Callable[[float, Start | None], Attempt], start: Start | None
    ) -> tuple[Attempt, Solution]:
        """Start afresh with a stronger penalty while another spin gets through. An eigenstate is no start to leave."""
        inherited = start.notes.spin_penalty if start else None
        usual = SPIN_PENALTY * self._scale
        penalty = max(inherited or 0.0, usual)
        while True:
            attempt = _note_penalty(begin(penalty, start), penalty if penalty != usual else None)
            solution = self._stages.optimize(attempt)
            highest = max(self._spin_squares(attempt, solution))
            # The next spin lies 2(S + 1) higher, so this allows a quarter of it.
            leaks = highest - self._least * (self._least + 1) > (self._least + 1) / 2
            final = solution.stop_reason in CUT_SHORT or self._stages.settings.method == "fixed"
            if final or not leaks or 4 * penalty >= _MOST_SPIN_PENALTY * self._scale:
                return attempt, solution
            penalty, start = 4 * penalty, None

    def purify(self, attempt: Attempt, start: Start | None) -> tuple[Attempt, Solution]:
        """Part spins that lie closer than the error, and so mix freely, if a projected state is large enough.

        Only where nothing relies on the state minimising the true energy.
        """
        stages, settings = self._stages, self._stages.settings
        plain = settings.roots == 1 and not settings.gradient and settings.method == "grow" and self._spin_free
        if not (plain and attempt.notes.sector_settled and settings.components >= _LEAST_TO_PURIFY):
            return attempt, stages.optimize(attempt)
        assert attempt.components is not None
        penalty = (start and start.notes.spin_penalty) or 0.0
        penalty = penalty if penalty < SPIN_PENALTY * self._scale else 0.0  # a stronger one chose a multiplicity
        before = stages.optimize(
            attempt, method="fixed", components=len(attempt.components), extrapolate=False, target_error=None
        )
        if not penalty and self._is_mixed(attempt, before) and len(before.components) < settings.components // 2:
            # A small state is often mixed only because it is small.
            before = stages.optimize(attempt, components=settings.components // 2, rounds=0, relax=False)
            attempt = replace(attempt, components=before.components, history=before.history)
        if penalty or self._is_mixed(attempt, before):
            penalty = penalty or _WEAK_SPIN_PENALTY * self._scale
            steered = _note_penalty(stages.with_ansatz(attempt, self._penalized(penalty)), penalty)
            solution = stages.optimize(steered)
            if solution.energies[0] <= before.energies[0] or len(before.components) > settings.components:
                return steered, solution
        return attempt, stages.optimize(attempt)

    def _is_mixed(self, attempt: Attempt, solution: Solution) -> bool:
        """A state that is mostly of a higher spin is left to be so."""
        parity = (attempt.notes.sector or "").rpartition(",")[2]
        least = self._least + (parity == "odd")
        following = least + (2 if parity in ("even", "odd") else 1)
        pure, wrong = least * (least + 1), following * (following + 1)
        spin_square = self._spin_squares(attempt, solution)[0]
        return _CONTAMINATED < spin_square - pure < 0.6 * (wrong - pure)


def _note_penalty(attempt: Attempt, penalty: float | None) -> Attempt:
    return replace(attempt, notes=replace(attempt.notes, spin_penalty=penalty))
