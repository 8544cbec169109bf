"""Taking the steps of a spectrum: its sectors side by side, within the limits on time and memory."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from threading import Lock

from nomagic.ansatz.system import System
from nomagic.errors import InputError
from nomagic.pipeline.session import Session
from nomagic.runtime.executor import Executor
from nomagic.runtime.memory import require_memory, using_spare_memory
from nomagic.runtime.threads import thread_count
from nomagic.solver.excited.chain import Chain, Step, advance_chain
from nomagic.solver.excited.roots import SectorContext
from nomagic.solver.excited.selection import Block, RootSelection
from nomagic.solver.footprint import memory_for_run
from nomagic.solver.run import Monitor, Progress
from nomagic.solver.settings import Settings
from nomagic.solver.stop_reason import StopReason
from nomagic.spectra.sectors import SpinSector

_MOST_WAVES, _WAVES_FOR_A_STATE = 40, 8  # of steps. A spectrum that needs more is going round in a circle.


class Stepper:
    """A state has at first the components of the `settings`, and never more than `most`."""

    def __init__(self, system: System, settings: Settings, most: int, session: Session) -> None:
        self._system, self._settings, self._most, self._session, self._lock = system, settings, most, session, Lock()
        self._require_memory(settings.components)
        self.sectors: dict[Block, SpinSector] = {}

    def complete(self, selection: RootSelection, advanced_by_a_step: Callable[[], None]) -> StopReason:
        """Until no step is left. Returns why it ended."""
        for _ in range(_MOST_WAVES + _WAVES_FOR_A_STATE * sum(quota.states for quota in selection.quotas)):
            if not (steps := selection.next_steps()):
                return StopReason.CONVERGED
            blocks = sorted(steps, key=lambda block: -_effort(block.chain, steps[block]))
            largest = max(size for step in steps.values() for size in (1, *step.sizes))
            if (afforded := self._affordable(largest, blocks[0])) is None:
                return StopReason.MEMORY_LIMIT
            with using_spare_memory(afforded[1]), Executor(min(afforded[0], len(blocks))) as executor:
                tasks = [self._task(self.sectors[block], steps[block], executor.uses_ranks) for block in blocks]
                for index, chain in executor.map(tasks):
                    blocks[index].chain = chain
                    if selection.has_roots:
                        advanced_by_a_step()
            if selection.has_roots and (reason := self._session.stopper.reason()):
                return reason
        return StopReason.NEAR_TIE

    def _task(self, sector: SpinSector, step: Step, is_for_a_rank: bool) -> Callable[[], Chain]:
        def report(now: Progress) -> None:
            assert self._session.progress is not None
            with self._lock:
                self._session.progress(replace(now, stage=f"{now.stage} {sector.name}", seconds=self._session.seconds))

        if is_for_a_rank:  # which has no way to report
            monitor = Monitor(stop_reason=self._session.stopper.reason if self._has_a_state() else None)
        else:
            monitor = Monitor(self._session.progress and report, stop_reason=self._stop_reason)
        work = SectorContext(sector.block.ansatz, replace(sector.settings, components=self._most), monitor)
        return partial(advance_chain, work, sector.block.chain, step, sector.seeds)

    def _stop_reason(self) -> str | None:
        return self._session.stopper.reason() if self._has_a_state() else None

    def _has_a_state(self) -> bool:
        """Until then, there is nothing to hand back."""
        return any(block.chain.roots for block in self.sectors)

    def _affordable(self, size: int, block: Block) -> tuple[int, float] | None:
        """How many states to work on at a time, and the bytes left over. Threads gain nothing for cheap ones."""
        for count in range(1 if block.ansatz.has_cheap_pairs else thread_count(), 0, -1):
            try:
                return count, self._require_memory(size * count)
            except InputError:
                continue
        return None

    def _require_memory(self, components: int) -> float:
        needs = memory_for_run(self._system.memory_needs, self._system.most_images, self._settings, components)
        return require_memory(needs, self._settings.max_memory)


def _effort(chain: Chain, step: Step) -> int:
    """The longest tasks go first."""
    grown = (size**2 * (1 + at) for at, size in enumerate(step.sizes) if size > chain.roots[at].size)
    return sum(grown) + 9 * step.search
