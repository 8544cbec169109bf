"""A saved state in the forms that other programs take."""

import io
import os
from pathlib import Path
from typing import Any

import numpy as np

from nomagic.chemistry.molecule import recorded_molecule
from nomagic.chemistry.saved import in_active_space, spin_free_integrals, state_of_electrons
from nomagic.errors import InputError
from nomagic.io.afqmc import cholesky_factors, ipie_groups, prepare_trial, qmcpack_groups
from nomagic.io.atomic import PathLike, check_writable, write_atomically
from nomagic.io.hdf5 import Group, hdf5_bytes
from nomagic.keywords import checks_keywords
from nomagic.workflow.result import Result

FORMATS = ("ipie", "qmcpack", "molden", "pyscf")


@checks_keywords()
def export(
    result: Any, format: str, path: PathLike, *, root: int = 0, force: bool = False, padding: bool = True
) -> list[Path]:
    """Write one state of a `Result` or a finished `NOMAGIC` for another program, and return the files written.

    `format` is "ipie", "qmcpack", "molden" (natural orbitals) or "pyscf" (a CI vector). `root` counts from 0.

    For "ipie" and "qmcpack", one file holds the Hamiltonian and the trial; a `path` that is a folder, or ends in a
    slash, gets hamiltonian.h5 and wavefunction.h5. `padding` makes a QMCPACK file that ipie also reads correctly.
    """
    if format not in FORMATS:
        raise InputError(f"unknown format {format!r}: choose {', '.join(FORMATS)}")
    result = state_of_electrons(result, "be exported").of_root(root)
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


def _for_afqmc(result: Result, format: str, padding: bool) -> tuple[Group, Group]:
    if result.settings.get("project_spin"):
        raise InputError(
            f"a trial for {format} is a plain sum of determinants, which a state from --project-spin is not: "
            "use `nomagic afqmc`, or run again without that flag, with --start from this file"
        )
    integrals = spin_free_integrals(result)
    factors, trial = cholesky_factors(integrals), prepare_trial(in_active_space(result))
    return (
        ipie_groups(integrals, factors, trial)
        if format == "ipie"
        else qmcpack_groups(integrals, factors, trial, padding)
    )


def _ci_vector(result: Result) -> bytes:
    buffer, arrays = io.BytesIO(), result.problem.arrays
    np.savez(
        buffer,
        ci=in_active_space(result).ci_vector(),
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
    # Natural occupations do not show the spin. This is the highest whose S(S + 1) the state reaches.
    alpha, beta = result.wavefunction.electrons
    reached = int(np.sqrt(4 * (result.wavefunction.spin_square() + 0.1) + 1))
    multiplicity = reached - (reached - 1 - alpha - beta) % 2
    charge = molecule.atom_charges().sum() - alpha - beta
    return text.getvalue().replace("[Atoms]", f"charge={charge} multiplicity={multiplicity}\n[Atoms]", 1).encode()
