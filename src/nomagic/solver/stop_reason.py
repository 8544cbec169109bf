"""Why work ended."""

from enum import StrEnum


class StopReason(StrEnum):
    """Each is equal to its text, which results, JSON and files hold."""

    CONVERGED = "converged"
    NOTHING_LEFT = "nothing left to add"
    NOT_RELAXED = "not relaxed"
    ITERATION_LIMIT = "iteration limit"
    COMPONENT_LIMIT = "component limit"
    MEMORY_LIMIT = "memory limit"
    NEAR_TIE = "near tie"
    ORBITALS_NOT_CONVERGED = "orbitals not converged"
    TIME_LIMIT = "time limit"
    INTERRUPTED = "interrupted"
    TERMINATED = "terminated"
    #: Of a checkpoint.
    UNFINISHED = "unfinished"
    # Only AFQMC ends in these two ways.
    TARGET_ERROR = "target error"
    STEP_LIMIT = "step limit"

    def __repr__(self) -> str:
        return repr(self.value)


CUT_SHORT = (StopReason.TIME_LIMIT, StopReason.INTERRUPTED, StopReason.TERMINATED)
