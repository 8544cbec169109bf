"""A result's Hamiltonian and state over its active orbitals, from what its file holds."""

from dataclasses import replace

import numpy as np

from nomagic.ansatz.determinants.hamiltonian.integrals import Integrals
from nomagic.ansatz.determinants.hamiltonian.packing import unpack_interaction
from nomagic.ansatz.determinants.wavefunction.plain import DeterminantWavefunction
from nomagic.chemistry.integrals import dense_interaction
from nomagic.chemistry.molecule import recorded_molecule
from nomagic.errors import InputError
from nomagic.results.state import Result, result_of


def require_determinants(source: object, purpose: str) -> Result:
    """The result behind `source`. `purpose` ends the sentence "only determinants can ..." of a refusal."""
    result = result_of(source)
    if hasattr(result, "points") or hasattr(result, "states"):
        raise InputError(f"a {result.content} has no single state: take one out with `nomagic extract`")
    if not isinstance(result, Result):
        raise InputError(f"expected the result of a run, not a {type(result).__name__}")
    if not isinstance(result.wavefunction, DeterminantWavefunction):
        raise InputError(f"only determinants can {purpose}, and this state is made of {result.wavefunction.kind}")
    return result


def saved_integrals(result: Result) -> Integrals:
    """Over the active orbitals. Two-electron integrals that the file leaves out are rebuilt from its molecule."""
    arrays = result.problem.arrays
    if {"two_body", "two_body_values", "factors"} & set(arrays):
        two_body = unpack_interaction(arrays)
    else:
        alpha, beta = arrays["active_orbitals"]
        spins = [alpha] if np.array_equal(alpha, beta) else [alpha, beta]
        two_body = dense_interaction(recorded_molecule(result.problem.notes["molecule"]), None, spins)
    return Integrals(arrays["one_body"], two_body, tuple(arrays["electrons"].tolist()), float(arrays["constant"]))


def saved_active_state(result: Result) -> DeterminantWavefunction:
    """The result's first state without its core, and with the active orbitals as its basis."""
    state, arrays = result.wavefunction, result.problem.arrays
    frozen = np.subtract(state.electrons, arrays["electrons"])
    alpha, beta = (
        active.T @ state.metric @ orbitals[:, :, core:]
        for active, orbitals, core in zip(arrays["active_orbitals"], (state.alpha, state.beta), frozen, strict=True)
    )
    return replace(state, alpha=alpha, beta=beta, metric=np.eye(alpha.shape[1]), shared_basis=True)


def spin_free_integrals(result: Result) -> Integrals:
    """The `saved_integrals`, which must be alike for both spins."""
    if not (integrals := saved_integrals(result)).spin_free:
        raise InputError(
            "AFQMC needs one set of integrals for both spins, and this state's are unrestricted. With a frozen core, "
            "start from RHF or ROHF with spin >= 0"
        )
    return integrals
