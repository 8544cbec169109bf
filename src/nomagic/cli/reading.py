"""From the INPUT of a command, and its options, to a system."""

from typing import Any

from nomagic.cli.running import megabytes
from nomagic.cli.solving import chosen
from nomagic.errors import ImpossibleSpin, InputError


def read_system(given: dict[str, Any], reference_energy: float | None) -> Any:
    """`given` holds the command's parameters, and `reference_energy` is that of the work that is being resumed."""
    source, spin, multiplicity = given["source"], given["spin"], given.get("multiplicity")
    molecular = chosen(given, "basis", "charge", "unit", "ecp", "frozen_core", "density_fit")
    if spin is not None or multiplicity is None:
        return _read(source, spin, molecular, megabytes(given["max_memory"]), reference_energy)
    try:
        return _read(source, multiplicity - 1, molecular, megabytes(given["max_memory"]), reference_energy)
    except ImpossibleSpin as error:
        raise InputError(
            f"multiplicity {multiplicity} is not possible, as it means spin {multiplicity - 1}: {error}"
        ) from error


def _read(
    source: str, spin: int | None, molecular: dict[str, Any], max_memory: float | None, reference_energy: float | None
) -> Any:
    from nomagic.io.inputs import identify

    found = identify(source)
    if found.kind in ("fcidump", "pauli"):
        from nomagic.io.hamiltonians import parse_hamiltonian

        if molecular:
            kind = "an FCIDUMP" if found.kind == "fcidump" else "a Pauli sum"
            raise InputError(f"--{next(iter(molecular)).replace('_', '-')} is for geometries, and {source} is {kind}")
        return parse_hamiltonian(found, spin=spin, max_memory=max_memory)
    from nomagic.chemistry.molecule import MoleculeOptions
    from nomagic.chemistry.system import Molecule
    from nomagic.io.geometry import only_frame, parse_inline, parse_xyz

    unit = molecular.pop("unit", "angstrom")
    geometry = (
        parse_inline(found.text, unit)
        if found.kind == "inline"
        else only_frame(parse_xyz(found.text, found.name, unit), found.name)
    )
    return Molecule.at(geometry, MoleculeOptions(spin=spin or 0, **molecular), max_memory, reference_energy)
