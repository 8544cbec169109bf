"""Stage 1: from whatever a user gives as a Hamiltonian, to a system or a molecule."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, TypeAlias

from nomagic.ansatz.products.operator import as_site_operator
from nomagic.ansatz.products.sites import Sites
from nomagic.ansatz.system import CustomSystem, System
from nomagic.chemistry.active.request import SpaceRequest
from nomagic.errors import ImpossibleSpin, InputError, warn
from nomagic.io.hdf5 import read_file
from nomagic.keywords import pick
from nomagic.results.state import Result
from nomagic.solver.core import Kind

if TYPE_CHECKING:  # other systems should not wait for PySCF
    from pyscf.scf.hf import SCF

    from nomagic.chemistry.molecule import MoleculeOptions
    from nomagic.io.geometry import Geometry

_OF_A_GEOMETRY = ("basis", "charge", "unit", "ecp", "frozen_core", "density_fit", "auxbasis", "x2c", "spin")
_CALLS_OF_A_MEAN_FIELD = {"density_fit": "density_fit()", "auxbasis": "density_fit(auxbasis=...)", "x2c": "x2c()"}


@dataclass(frozen=True)
class InputOptions:
    """How to read the input. `nomagic.solve` describes each."""

    basis: str | None = None
    charge: int | None = None
    unit: str | None = None
    ecp: str | None = None
    frozen_core: bool = False
    density_fit: bool | None = None
    auxbasis: str | None = None
    x2c: bool = False
    spin: int | None = None
    frozen: int | Sequence[int] | None = None
    block: int | str | Sequence[Sequence[int]] | None = None
    multiplicity: int | None = None

    def __post_init__(self) -> None:
        for name in {"charge", "spin"} & set(self.of_a_geometry()):
            if isinstance(value := getattr(self, name), bool) or not isinstance(value, Integral):
                raise InputError(f"the {name} must be a whole number, not {value!r}")

    def of_a_geometry(self) -> list[str]:
        """The names of those that were given, and that describe a molecule."""
        return [name for name in _OF_A_GEOMETRY if _is_given(getattr(self, name))]


@dataclass(frozen=True, eq=False)
class MoleculeInput:
    """A geometry with its basis, charge and spin, whose mean field is still to be found."""

    geometry: "Geometry"
    options: "MoleculeOptions"
    #: Whether the user gave N_α − N_β; and any 2S + 1 that the input file has.
    has_spin: bool
    stated_multiplicity: int | None


@dataclass(frozen=True, eq=False)
class MeanFieldInput:
    """A user's PySCF mean field, which has settled all but the orbitals to freeze."""

    field: "SCF"
    frozen: int | Sequence[int] | None
    frozen_core: bool


Hamiltonian: TypeAlias = System | MoleculeInput | MeanFieldInput


def read_input(source: object, options: InputOptions, space: SpaceRequest, allows_odd_electrons: bool) -> Hamiltonian:
    """Every option is used or refused. If it `allows_odd_electrons`, those get N_α − N_β = 1 by default."""
    if isinstance(source, MoleculeInput):
        return source
    if isinstance(source, partial):  # a model, to be built once its memory can be checked
        source = source()
    unused = options.of_a_geometry()
    if isinstance(source, str | os.PathLike):
        source, unused = _read_text(os.fspath(source), options, space, allows_odd_electrons), []
    operator = as_site_operator(source)
    if _is_given(options.block) and operator is None:
        raise InputError("--block (block in Python) is only for spins, qubits and oscillators")
    if hasattr(source, "mo_coeff") and hasattr(source, "get_hcore"):
        return _read_mean_field(source, options, space)
    if space.active is not None and not isinstance(source, MoleculeInput):
        raise InputError("--active chooses orbitals by their atoms, so it needs a geometry or a mean field")
    if _is_given(options.frozen):
        raise InputError("frozen orbitals can be chosen only for a PySCF mean field: a geometry takes frozen_core")
    if unused:
        raise InputError(f"{unused[0]} does not apply to a {type(source).__name__}")
    if isinstance(source, System | MoleculeInput):
        return source
    if isinstance(source, Kind):
        return CustomSystem(source)
    if operator:
        return Sites(operator, options.block if _is_given(options.block) else None)
    kinds = "see help(nomagic.solve) for the kinds of Hamiltonian"
    advice = "give its mean field, such as mol.RHF()" if hasattr(source, "nao") else kinds
    raise InputError(f"cannot solve a {type(source).__name__}: {advice}")


def read_molecule(
    geometry: "Geometry", options: InputOptions, space: SpaceRequest, allows_odd_electrons: bool
) -> MoleculeInput:
    """With the charge and the spin of the options and the file. A large molecule's active space is density-fitted."""
    from nomagic.chemistry.molecule import LARGE_BASIS, MoleculeOptions, build_molecule

    charge, spin = geometry.charge_and_spin(options.charge, options.spin, options.multiplicity)
    given = {name: getattr(options, name) for name in options.of_a_geometry()}
    described = pick(MoleculeOptions, given, charge=int(charge), spin=int(spin))
    try:
        molecule = build_molecule(geometry, described)
    except ImpossibleSpin as error:
        _allow_odd_electrons(error, options, allows_odd_electrons and not geometry.multiplicity)
        molecule = build_molecule(geometry, described := replace(described, spin=1))
    if space.active is not None and options.density_fit is None and molecule.nao > LARGE_BASIS:
        described = replace(described, density_fit=True)
    return MoleculeInput(geometry, described, options.spin is not None, geometry.multiplicity)


def read_start(start: object) -> object:
    """A start may be given by its file."""
    if not isinstance(start, str | os.PathLike):
        return start
    with read_file(start) as root:
        if (content := root.attributes["content"]) != Result.content:
            raise InputError(f"{start} holds no single state to start from: its content is '{content}'")
        return Result.from_group(root)


def _is_given(value: object) -> bool:
    return value is not None and value is not False


def _read_text(text: str, options: InputOptions, space: SpaceRequest, allows_odd_electrons: bool) -> object:
    """A file, or a geometry written out."""
    from nomagic.io.inputs import identify

    source = identify(text)
    if source.kind in ("fcidump", "pauli"):
        from nomagic.io.hamiltonians import parse_hamiltonian

        if unused := [name for name in options.of_a_geometry() if name != "spin"]:
            kind = "an FCIDUMP" if source.kind == "fcidump" else "a Pauli sum"
            raise InputError(f"--{unused[0].replace('_', '-')} is for geometries, and {source.name} is {kind}")
        spin = options.multiplicity - 1 if options.spin is None and options.multiplicity else options.spin
        try:
            return parse_hamiltonian(source, spin=spin)
        except ImpossibleSpin as error:
            _allow_odd_electrons(error, options, allows_odd_electrons)
            return parse_hamiltonian(source, spin=1)

    from nomagic.io.geometries.reading import PROGRAMS, geometry_format, parse_geometry, parse_inline

    if source.kind == "inline":
        geometry = parse_inline(source.text, options.unit)
    else:
        geometry = parse_geometry(source.text, source.name, options.unit)
    if options.basis is None and (program := geometry_format(source.text)) in PROGRAMS:
        warn(f"only the molecule of this {program} input is read: the basis is STO-3G unless you give --basis")
    return read_molecule(geometry, options, space, allows_odd_electrons)


def _allow_odd_electrons(error: ImpossibleSpin, options: InputOptions, is_allowed: bool) -> None:
    """Raise the `error`, unless nobody chose the spin that it is about."""
    if options.spin is None and (multiplicity := options.multiplicity) is not None:
        cause = f"multiplicity {multiplicity} is not possible, as it means spin {multiplicity - 1}"
        raise InputError(f"{cause}: {error}") from error
    if options.spin is not None or not is_allowed:
        raise error


def _read_mean_field(field: "SCF", options: InputOptions, space: SpaceRequest) -> MeanFieldInput:
    if unused := sorted(set(options.of_a_geometry()) - {"frozen_core"}):
        call = _CALLS_OF_A_MEAN_FIELD.get(unused[0])
        advice = f"call mf.{call}" if call else "set it on its molecule"
        raise InputError(f"{unused[0]} is for a geometry: for a mean field, {advice}")
    if _is_given(options.frozen) and space.active is not None:
        raise InputError("frozen and active both choose the active orbitals: give only one")
    if _is_given(options.frozen) and options.frozen_core:
        raise InputError("frozen and frozen_core both choose the frozen orbitals: give only one")
    return MeanFieldInput(field, options.frozen, bool(options.frozen_core))
