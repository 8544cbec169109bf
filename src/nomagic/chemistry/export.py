"""A saved state in the forms that other programs take."""

import io
import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from nomagic.ansatz.determinants.integrals import Integrals
from nomagic.ansatz.determinants.packing import unpack_interaction
from nomagic.ansatz.determinants.wavefunction import DeterminantWavefunction
from nomagic.chemistry.integrals import dense_interaction
from nomagic.chemistry.molecule import recorded_molecule
from nomagic.errors import InputError
from nomagic.io.afqmc import cholesky_factors, ipie_groups, prepare_trial, qmcpack_groups
from nomagic.io.atomic import PathLike, check_writable, write_atomically
from nomagic.io.hdf5 import Group, hdf5_bytes
from nomagic.workflow.result import Result

FORMATS = ("ipie", "qmcpack", "molden", "pyscf")


def export(result: Result, format: str, path: PathLike, *, force: bool = False, padding: bool = True) -> list[Path]:
    """Write the ground state for another program, and return the files written. docs/export.md has the layouts.

    For "ipie" and "qmcpack", one file holds the Hamiltonian and the trial; a `path` that is a folder, or ends in a
    slash, gets hamiltonian.h5 and wavefunction.h5. `padding` makes a QMCPACK file that ipie also reads correctly.
    """
    if format not in FORMATS:
        raise InputError(f"unknown format {format!r}: choose {', '.join(FORMATS)}")
    if not isinstance(result, Result):
        raise InputError("a scan or a ladder has no single state: take one out with `nomagic extract`")
    if not isinstance(result.wavefunction, DeterminantWavefunction):
        raise InputError(f"only determinants can be exported, and this state is made of {result.wavefunction.kind}")
    if format in ("molden", "pyscf"):
        contents = {Path(path): _molden(result) if format == "molden" else _ci_vector(result)}
    else:
        hamiltonian, trial = _for_afqmc(result, format, padding)
        if os.path.isdir(path) or os.fspath(path).endswith(os.sep):
            try:
                Path(path).mkdir(exist_ok=True)
            except OSError as error:
                raise InputError(f"cannot write {path}: {error.strerror}") from error
            contents = {
                Path(path, "hamiltonian.h5"): hdf5_bytes(hamiltonian),
                Path(path, "wavefunction.h5"): hdf5_bytes(trial),
            }
        else:
            contents = {Path(path): hdf5_bytes(Group({}, hamiltonian.members | trial.members))}
    for target in contents:
        check_writable(target, replace=force)
    for target, content in contents.items():
        write_atomically(target, content)
    return list(contents)


def saved_integrals(result: Result) -> Integrals:
    arrays = result.problem.arrays
    if {"two_body", "two_body_values", "factors"} & set(arrays):
        two_body = unpack_interaction(arrays)
    else:
        alpha, beta = arrays["active_orbitals"]
        two_body = dense_interaction(
            recorded_molecule(result.problem.notes["molecule"]),
            None,
            [alpha] if np.array_equal(alpha, beta) else [alpha, beta],
        )
    return Integrals(arrays["one_body"], two_body, tuple(arrays["electrons"].tolist()), float(arrays["constant"]))


def _in_active_space(result: Result) -> DeterminantWavefunction:
    state, arrays = result.wavefunction, result.problem.arrays
    frozen = np.subtract(state.electrons, arrays["electrons"])
    alpha, beta = (
        active.T @ state.metric @ orbitals[:, :, core:]
        for active, orbitals, core in zip(arrays["active_orbitals"], (state.alpha, state.beta), frozen, strict=True)
    )
    return replace(state, alpha=alpha, beta=beta, metric=np.eye(alpha.shape[1]), shared_basis=True)


def _for_afqmc(result: Result, format: str, padding: bool) -> tuple[Group, Group]:
    if result.settings.get("project_spin"):
        raise InputError(
            f"a trial for {format} is a plain sum of determinants, which a state from --project-spin is not: "
            "run again without that flag, with --start from this file"
        )
    integrals = saved_integrals(result)
    if not integrals.spin_free:
        raise InputError("AFQMC needs one set of integrals for both spins, and this state's are unrestricted")
    factors, trial = cholesky_factors(integrals), prepare_trial(_in_active_space(result))
    return (
        ipie_groups(integrals, factors, trial)
        if format == "ipie"
        else qmcpack_groups(integrals, factors, trial, padding)
    )


def _ci_vector(result: Result) -> bytes:
    buffer, arrays = io.BytesIO(), result.problem.arrays
    np.savez(
        buffer,
        ci=_in_active_space(result).ci_vector(),
        orbitals=arrays["active_orbitals"],
        electrons=arrays["electrons"],
    )
    return buffer.getvalue()


def _molden(result: Result) -> bytes:
    from pyscf import gto, lib
    from pyscf.tools import molden

    if "molecule" not in result.problem.notes:
        raise InputError("a Molden file needs atoms and a basis set, and this state has only integrals")
    molecule, text = recorded_molecule(result.problem.notes["molecule"]), io.StringIO()
    if max(map(molecule.bas_angular, range(molecule.nbas))) > 4:
        raise InputError("the Molden format has no functions beyond g")
    occupations, orbitals = result.wavefunction.natural_orbitals()
    with_cores = molecule.atom_charges().tolist() != [gto.charge(symbol) for symbol in molecule.elements]
    with lib.temporary_env(molecule, has_ecp=lambda: with_cores):
        molden.header(molecule, text, ignore_h=False)  # which would build the molecule anew
    molden.orbital_coeff(molecule, text, orbitals, ene=np.zeros(len(occupations)), occ=occupations)
    return text.getvalue().encode()
