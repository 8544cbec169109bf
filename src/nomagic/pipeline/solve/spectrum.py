"""Running a spectrum: the spins to seek, their sectors, any saved roots, and the result."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

from nomagic.ansatz.determinants.spin.policy import require_possible
from nomagic.ansatz.determinants.spin.rotations import multiplet_count
from nomagic.ansatz.determinants.systems.electrons import Electrons
from nomagic.ansatz.system import System
from nomagic.chemistry.symmetry.terms import Term
from nomagic.diagnostics import warn
from nomagic.errors import InputError
from nomagic.pipeline.resume import require_same_problem, require_same_state
from nomagic.pipeline.session import Session
from nomagic.pipeline.solve.stepping import Stepper
from nomagic.solver.excited.selection import Block, Quota, RootSelection
from nomagic.solver.search.competing_start import LEAST_TO_EXTRAPOLATE
from nomagic.solver.settings import Settings
from nomagic.spectra.describing import Listed, described, states_of
from nomagic.spectra.request import Request
from nomagic.spectra.result import SpectrumResult
from nomagic.spectra.sectors import SpinSector, build_sectors
from nomagic.wording import counted


def spectrum_settings(request: Request, seed: int, max_memory: float | None) -> Settings:
    """Those of each state, but for its spin."""
    return Settings(
        request.least, seed=seed, project=True, sector=request.sector, extrapolate=True, max_memory=max_memory
    )


class Spectrum:
    def __init__(self, system: System, request: Request, settings: Settings, session: Session[SpectrumResult]) -> None:
        self._has_spin = isinstance(system, Electrons) and system.integrals.spin_free
        if request.multiplicities and not self._has_spin:
            raise InputError(
                "multiplicities can be chosen only for electrons whose Hamiltonian is alike for both spins"
            )
        self._settings = replace(settings, project=system.has_symmetry, project_spin=self._has_spin)
        system.check(replace(self._settings, project_spin=False))
        self._given: Any = system
        self._problem = system.problem().of_model(system.model)
        self._system: Any = system.with_least_sz() if isinstance(system, Electrons) and self._has_spin else system
        self._request, self._session = request, session
        for multiplicity, count in zip(request.multiplicities or (), request.states, strict=False):
            self._require_states(multiplicity, count)
        self._stepper = Stepper(self._system, self._settings, request.most, session)
        self._places: dict[int | None, list[SpinSector]] = {}
        self._framework = None
        if getattr(system, "has_atoms", False):
            from nomagic.spectra.molecular import Framework  # other systems should not wait for PySCF

            self._framework = Framework(cast(Any, self._system))

    def run(self) -> SpectrumResult:
        if (saved := self._session.saved) is not None:
            require_same_problem(self._session.name, saved.roots[0].problem, self._problem)
            if saved.request.sector != self._request.sector:
                raise InputError(f"cannot resume {self._session.name}: it was run with another --sector, or with none")
            if (size := max(root.components for root in saved.roots)) > self._request.most:
                raise InputError(f"cannot resume {self._session.name}: it has states of {size} components, above -n")
            if saved.converged and saved.request == self._request:
                return saved
        result = self._session.run(self._work)
        if not result.converged:
            warn(f"the spectrum is not complete to its gap error ({result.stop_reason})")
        return result

    def ground_multiplicity(self) -> int | None:
        spins = self._possible_ground_spins()
        if len(spins) == 1:
            return spins[0]
        self._complete(
            selection := self._selection([self._quota(spins, 1)], min(self._request.least, LEAST_TO_EXTRAPOLATE))
        )
        return self._lowest_spin(selection)

    def _lowest_spin(self, selection: RootSelection) -> int | None:
        return self._stepper.places[selection.listed(selection.quotas[0])[0].block].notes.multiplicity

    def _work(self) -> SpectrumResult:
        spins: Sequence[int | None] = self._request.multiplicities or self._possible_ground_spins()
        if not self._request.multiplicities and len(spins) > 1:
            selection = self._selection([self._quota(spins, 1)], min(self._request.least, LEAST_TO_EXTRAPOLATE))
            if (reason := self._complete(selection)) != "converged":
                return self._result(selection, reason)
            spins = [self._lowest_spin(selection)]
        if not self._request.multiplicities and spins[0] is not None:
            self._require_states(spins[0], self._request.states[0])
        quotas = [self._quota([spin], count) for spin, count in zip(spins, self._request.states, strict=True)]
        selection = self._selection(quotas, self._request.least)
        return self._result(selection, self._complete(selection))

    def _possible_ground_spins(self) -> Sequence[int | None]:
        if not self._has_spin:
            return [None]
        least = abs(self._given.integrals.electrons[0] - self._given.integrals.electrons[1]) + 1
        if self._settings.multiplicity or self._system.starts.has_wide_gap:
            return [self._settings.multiplicity or least]
        return range(least, max(self._system.magnetic_multiplicity(), least) + 1, 2)

    def _require_states(self, multiplicity: int, count: int) -> None:
        size, electrons = self._system.integrals.size, sum(self._system.integrals.electrons)
        require_possible(multiplicity, size, electrons)
        if count > (states := multiplet_count(size, electrons, multiplicity)):
            raise InputError(f"{count} states of multiplicity {multiplicity} were asked for, but there are {states}")

    def _quota(self, spins: Sequence[int | None], count: int) -> Quota:
        for spin in spins:
            if spin not in self._places:
                turns = self._framework.quarter_turns() if self._framework else []
                settings = replace(self._settings, multiplicity=spin)
                self._places[spin] = build_sectors(self._system, settings, max(self._request.states), turns)
                for place in self._places[spin]:
                    self._stepper.places[place.block] = place
                    self._restore(place)
        return Quota([place.block for spin in spins for place in self._places[spin]], count)

    def _restore(self, place: SpinSector) -> None:
        saved = self._session.saved.roots if self._session.saved else ()
        if own := [root for root in saved if root.notes == place.notes]:
            components = place.workspace.independent(own[0].wavefunction, own[0].components)
            require_same_state(self._session.name, own[0], place.workspace, components, place.settings)
            place.restore(own)

    def _selection(self, quotas: Sequence[Quota], least: int) -> RootSelection:
        unit = self._problem.notes.get("unit", "model units")
        self._target = self._request.target(unit, quotas[0].blocks[0].ansatz.energy_scale)
        return RootSelection(quotas, self._target, least, self._request.most)

    def _complete(self, selection: RootSelection) -> str:
        def checkpoint() -> None:
            self._session.checkpoint.offer(lambda: self._result(selection, "unfinished").to_group())

        return self._stepper.complete(selection, checkpoint)

    def _result(self, selection: RootSelection, reason: str) -> SpectrumResult:
        """A checkpoint leaves out what takes time and can be had again."""
        is_final, places = reason != "unfinished", self._stepper.places.values()
        listed = [own for quota in selection.quotas for own in self._listed(selection, quota, is_final)]
        if reason == "converged" and len(listed) < (wanted := sum(quota.states for quota in selection.quotas)):
            where = f" in the sector {self._request.sector}" * bool(self._request.sector)
            raise InputError(f"{counted(wanted, 'state')} were asked for, but there are only {len(listed)}{where}")
        states = states_of(listed, self._problem)
        roots = tuple(place.result_of(root, self._problem) for place in places for root in place.block.chain.roots)
        earlier = self._session.saved.roots if self._session.saved else ()
        roots += tuple(root for root in earlier if root.notes.multiplicity not in self._places)
        if reason == "converged" and not self._request.is_fixed:
            reason = "component limit" if any(own.excitation_error > self._target for own in states) else reason
        if is_final:
            blocks = [block for quota in selection.quotas for block in quota.blocks]
            found, sectors = (sum(map(count, blocks)) for count in (_states_in, lambda block: block.weight))
            extent = f"compared {counted(found, 'state')} in {counted(sectors, 'sector')}"
            search = extent if reason in ("converged", "component limit") else None
            states = [described(self._system, state, states[0], search) for state in states]
        return SpectrumResult(tuple(states), self._request, self._target, reason, self._session.seconds, roots)

    def _listed(self, selection: RootSelection, quota: Quota, with_terms: bool) -> list[Listed]:
        found = []
        for entry in selection.listed(quota):
            place, root = self._stepper.places[entry.block], entry.state()
            term = self._framework.term(place, root) if self._framework and with_terms else None
            images = [(other, other.image_of(root, turn)) for other, turn in place.images]
            found += [Listed(*own, entry.estimate, term or Term(own[0].sector)) for own in [(place, root), *images]]
        return found[: quota.states]


def _states_in(block: Block) -> int:
    return block.weight * (len(block.chain.roots) + len(block.chain.waiting))
