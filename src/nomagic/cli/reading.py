"""From the INPUT of a command, and its options, to a system."""

import warnings
from typing import Any

from nomagic.cli.solving import chosen
from nomagic.errors import ImpossibleSpin, InputError, NomagicWarning


def read_system(given: dict[str, Any], reference_energy: float | None) -> Any:
    """`given` holds the command's parameters, and `reference_energy` is that of the work that is being resumed.

    A multiplicity in the input is added to `given`, where the state needs steering to have it.
    """
    try:
        return _read(given, reference_energy)
    except ImpossibleSpin as error:
        if given["spin"] is not None or (multiplicity := given.get("multiplicity")) is None:
            raise
        raise InputError(
            f"multiplicity {multiplicity} is not possible, as it means spin {multiplicity - 1}: {error}"
        ) from error


def _read(given: dict[str, Any], reference_energy: float | None) -> Any:
    from nomagic.io.inputs import identify

    found, spin, multiplicity = identify(given["source"]), given["spin"], given.get("multiplicity")
    molecular = chosen(given, "basis", "charge", "unit", "ecp", "frozen_core", "density_fit")
    if found.kind in ("fcidump", "pauli"):
        from nomagic.io.hamiltonians import parse_hamiltonian

        if molecular:
            flag, kind = (
                next(iter(molecular)).replace("_", "-"),
                "an FCIDUMP" if found.kind == "fcidump" else "a Pauli sum",
            )
            raise InputError(f"--{flag} is for geometries, and {found.name} is {kind}")
        return parse_hamiltonian(found, spin=multiplicity - 1 if spin is None and multiplicity else spin)

    from nomagic.chemistry.molecule import MoleculeOptions
    from nomagic.chemistry.system import Molecule
    from nomagic.io.geometries.reading import PROGRAMS, geometry_format, parse_geometry, parse_inline

    unit = molecular.pop("unit", None)
    geometry = (
        parse_inline(found.text, unit) if found.kind == "inline" else parse_geometry(found.text, found.name, unit)
    )
    molecular["charge"], spin = geometry.charge_and_spin(given["charge"], spin, multiplicity)
    if "basis" not in molecular and (program := geometry_format(found.text)) in PROGRAMS:
        message = f"only the molecule of this {program} input is read: the basis is STO-3G unless you give --basis"
        warnings.warn(message, NomagicWarning, 2)
    system = Molecule.at(geometry, MoleculeOptions(spin=spin, **molecular), reference_energy)
    may_steer = "multiplicity" in given and not (multiplicity or given["gradient"] or given["project_spin"])
    if geometry.multiplicity and may_steer and (given["roots"] > 1 or system.mixes_spins()):
        given["multiplicity"] = geometry.multiplicity
    return system
