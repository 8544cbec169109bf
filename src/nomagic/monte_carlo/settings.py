"""What a user may choose about an AFQMC run."""

from dataclasses import dataclass

from nomagic.solver.settings import require_integer, require_positive

TIME_STEP = 0.01  # in the inverse unit of the energies
WALKERS_PER_RANK = 128
#: What ends a run that is given no end.
_DEFAULT_TARGET, _DEFAULT_SECONDS = 1e-3, 600.0
_BLOCK_TIME = 0.1


@dataclass(frozen=True)
class Sampling:
    """What a resumed run must keep."""

    walkers: int
    time_step: float
    seed: int

    def __post_init__(self) -> None:
        require_integer("the number of walkers", self.walkers, 2)
        require_positive("the time step", self.time_step)
        require_integer("the seed", self.seed, 0)
        for name, kind in (("walkers", int), ("time_step", float), ("seed", int)):  # they are saved as JSON
            object.__setattr__(self, name, kind(getattr(self, name)))

    @property
    def block_steps(self) -> int:
        """The steps from one measurement to the next."""
        return min(max(round(_BLOCK_TIME / self.time_step), 5), 50)


@dataclass(frozen=True)
class Ending:
    """The first of these to be reached ends the run."""

    target_error: float | None
    max_time: float | None
    max_steps: int | None

    def __post_init__(self) -> None:
        require_positive("target_error", self.target_error, optional=True)
        require_positive("max_time", self.max_time, optional=True)
        require_integer("max_steps", self.max_steps, 1, optional=True)

    def or_default(self) -> "Ending":
        return Ending(_DEFAULT_TARGET, _DEFAULT_SECONDS, None) if self == Ending(None, None, None) else self
