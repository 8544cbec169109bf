"""Stage 2: the mean field, and the orbitals that are correlated: all, all but a frozen core, or an active space."""

from nomagic.ansatz.system import System
from nomagic.pipeline.job import Job, Space
from nomagic.pipeline.read import Hamiltonian, MeanFieldInput
from nomagic.pipeline.resume import Saved
from nomagic.pipeline.session import R, Session


def choose_space(job: Job[R], hamiltonian: Hamiltonian, saved: Saved[R], session: Session) -> Space[R]:
    """A system that was read as integrals, or as an operator, is its own space."""
    if isinstance(hamiltonian, System):
        session.start_work()
        return Space(hamiltonian, saved)
    if job.space.active is not None:
        from nomagic.pipeline.active_space import choose_active_space  # other systems should not wait for PySCF

        session.start_work()
        return choose_active_space(job, hamiltonian, saved, session)

    from nomagic.chemistry.system import Molecule

    if isinstance(hamiltonian, MeanFieldInput):
        system = Molecule(hamiltonian.field, hamiltonian.frozen, frozen_core=hamiltonian.frozen_core)
    else:
        system = Molecule.at(hamiltonian.geometry, hamiltonian.options, saved.reference_energy)
    system.may_lower_sz = not job.keeps_sz
    session.start_work()
    return Space(system, saved)
