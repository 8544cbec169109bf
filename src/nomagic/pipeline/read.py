"""From whatever a user gives as a Hamiltonian, and the options that describe a molecule, to a system."""

import os
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any, cast

from nomagic.ansatz.products.operator import as_site_operator
from nomagic.ansatz.products.sites import Sites
from nomagic.ansatz.system import CustomSystem, System
from nomagic.diagnostics import warn
from nomagic.errors import ImpossibleSpin, InputError
from nomagic.solver.core import Kind
from nomagic.solver.settings import Settings

_KINDS = "see help(nomagic.solve) for the kinds of Hamiltonian"


@dataclass(frozen=True)
class Reading:
    """The options that say how to read the input. `nomagic.solve` describes each."""

    basis: str | None = None
    charge: int | None = None
    unit: str | None = None
    ecp: str | None = None
    frozen_core: bool = False
    density_fit: bool | None = None
    auxbasis: str | None = None
    x2c: bool = False
    spin: int | None = None
    frozen: Any = None
    block: Any = None
    multiplicity: int | None = None


class Source:
    def __init__(self, hamiltonian: Any, reading: Reading, may_be_odd: bool = False) -> None:
        """`may_be_odd` says that an odd number of electrons needs no spin to be given."""
        self._hamiltonian, self._reading, self._may_be_odd = hamiltonian, reading, may_be_odd
        self._has_spin, self._spaces = reading.spin is not None, cast(Any, None)
        self.stated_multiplicity: int | None = None

    def build(self, settings: Settings, reference_energy: float | None, spaces: Any) -> tuple[System, Settings]:
        """The system, and the settings with what its input adds. It is a job's `Builder`."""
        system = self._system_of_any_spin(reference_energy, spaces)
        may_steer = not (settings.multiplicity or settings.gradient or settings.project_spin)
        if self.stated_multiplicity and may_steer and (settings.roots > 1 or cast(Any, system).mixes_spins()):
            settings = replace(settings, multiplicity=self.stated_multiplicity)
        return system, settings

    def build_for_spectrum(
        self, settings: Settings, reference_energy: float | None, spaces: Any
    ) -> tuple[System, Settings]:
        system = self._system_of_any_spin(reference_energy, spaces)
        return system, replace(settings, multiplicity=self.stated_multiplicity)

    def _system_of_any_spin(self, reference_energy: float | None, spaces: Any) -> System:
        self._spaces = spaces
        try:
            return self._system(reference_energy)
        except ImpossibleSpin:
            if self._has_spin or not self._may_be_odd or self.stated_multiplicity:
                raise
        self._reading = replace(self._reading, spin=1)
        return self._system(reference_energy)

    def _system(self, reference_energy: float | None) -> System:
        given = {name: value for name, value in vars(self._reading).items() if value is not None and value is not False}
        hamiltonian, _ = self._hamiltonian, given.pop("multiplicity", None)
        if isinstance(hamiltonian, partial):  # a model, to be built once its memory can be checked
            hamiltonian = hamiltonian()
        block, frozen = given.pop("block", None), given.pop("frozen", None)
        for name in {"charge", "spin"} & set(given):
            if isinstance(given[name], bool) or not isinstance(given[name], Integral):
                raise InputError(f"the {name} must be a whole number, not {given[name]!r}")
        if isinstance(hamiltonian, str | os.PathLike):
            hamiltonian, given = self._read(os.fspath(hamiltonian), given, reference_energy), {}
        operator = as_site_operator(hamiltonian)
        if block is not None and operator is None:
            raise InputError("--block (block in Python) is only for spins, qubits and oscillators")
        if hasattr(hamiltonian, "mo_coeff") and hasattr(hamiltonian, "get_hcore"):
            from nomagic.chemistry.system import Molecule  # other systems should not wait for PySCF

            return (self._spaces or Molecule).of(hamiltonian, frozen, given)
        if self._spaces and not hasattr(hamiltonian, "orbitals"):
            raise InputError("--active chooses orbitals by their atoms, so it needs a geometry or a mean field")
        if frozen is not None:
            raise InputError("frozen orbitals can be chosen only for a PySCF mean field: a geometry takes frozen_core")
        if given:
            raise InputError(f"{next(iter(given))} does not apply to a {type(hamiltonian).__name__}")
        if isinstance(hamiltonian, System):
            return hamiltonian
        if isinstance(hamiltonian, Kind):
            return CustomSystem(hamiltonian)
        if operator:
            return Sites(operator, block)
        advice = "give its mean field, such as mol.RHF()" if hasattr(hamiltonian, "nao") else _KINDS
        raise InputError(f"cannot solve a {type(hamiltonian).__name__}: {advice}")

    def _read(self, text: str, given: dict[str, Any], reference_energy: float | None) -> Any:
        from nomagic.io.inputs import identify

        spin, multiplicity, found = given.pop("spin", None), self._reading.multiplicity, identify(text)
        try:
            if found.kind not in ("fcidump", "pauli"):
                return self._molecule(found, spin, given, reference_energy)
            if given:
                kind = "an FCIDUMP" if found.kind == "fcidump" else "a Pauli sum"
                raise InputError(
                    f"--{next(iter(given)).replace('_', '-')} is for geometries, and {found.name} is {kind}"
                )
            from nomagic.io.hamiltonians import parse_hamiltonian

            return parse_hamiltonian(found, spin=multiplicity - 1 if spin is None and multiplicity else spin)
        except ImpossibleSpin as error:
            if spin is not None or multiplicity is None:
                raise
            raise InputError(
                f"multiplicity {multiplicity} is not possible, as it means spin {multiplicity - 1}: {error}"
            ) from error

    def _molecule(self, found: Any, spin: int | None, given: dict[str, Any], reference_energy: float | None) -> System:
        from nomagic.chemistry.molecule import MoleculeOptions
        from nomagic.chemistry.system import Molecule
        from nomagic.io.geometries.reading import PROGRAMS, geometry_format, parse_geometry, parse_inline

        unit = given.pop("unit", None)
        geometry = (
            parse_inline(found.text, unit) if found.kind == "inline" else parse_geometry(found.text, found.name, unit)
        )
        given["charge"], spin = geometry.charge_and_spin(given.get("charge"), spin, self._reading.multiplicity)
        if "basis" not in given and (program := geometry_format(found.text)) in PROGRAMS:
            message = f"only the molecule of this {program} input is read: the basis is STO-3G unless you give --basis"
            warn(message)
        self.stated_multiplicity = geometry.multiplicity
        options = MoleculeOptions(spin=spin, **given)
        if self._spaces:
            return self._spaces.at(geometry, options, self._reading.density_fit, self._has_spin)
        return Molecule.at(geometry, options, reference_energy)
