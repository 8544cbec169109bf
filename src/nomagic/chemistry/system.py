"""A PySCF mean field as a system."""

import hashlib
import json
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyscf.data import nist
from pyscf.lib.exceptions import BasisNotFoundError

from nomagic.ansatz.determinants.hamiltonian.packing import pack_interaction
from nomagic.ansatz.determinants.systems.electrons import Electrons
from nomagic.ansatz.determinants.systems.sizes import POINT_GROUP_IMAGES, Sizes
from nomagic.ansatz.determinants.wavefunction.plain import DeterminantWavefunction
from nomagic.ansatz.properties import Properties
from nomagic.ansatz.system import Problem
from nomagic.arrays import Array
from nomagic.chemistry.checks import require_consistent, require_same_energy, require_supported
from nomagic.chemistry.cores import core_orbitals, describe_core
from nomagic.chemistry.integrals import (
    active_integrals,
    behind_newton,
    distinct_spins,
    fitted,
    has_own_repulsion,
    has_standard_core,
)
from nomagic.chemistry.molecule import (
    MoleculeOptions,
    build_molecule,
    fitting_basis,
    frozen_orbitals,
    mean_field,
    mean_field_near,
    molecule_record,
)
from nomagic.chemistry.orbitals import split_orbitals
from nomagic.errors import InputError, NomagicWarning
from nomagic.io.geometry import Geometry, formula
from nomagic.runtime.threads import using_threads
from nomagic.solver.footprint import require_room
from nomagic.solver.settings import Settings
from nomagic.wording import counted

_EXCITED = 1e-3  # hartree: a mean field this far above another is an excited one
# Spin contamination. With more, a lower determinant shows correlation, not a lower mean field.
_NEARLY_RESTRICTED = 0.1


class Molecule(Electrons):
    def __init__(
        self, field: Any, frozen: Any = None, options: MoleculeOptions | None = None, frozen_core: bool = False
    ) -> None:
        """`options` are given for a mean field of our own, which needs no checks."""
        require_supported(field)
        if options is None:
            field = _checked(field)
        if not field.converged:
            warnings.warn(
                "the mean field did not converge; it is only the start, so the result is still variational",
                NomagicWarning,
                3,
            )
        self._field, self._molecule = field, field.mol
        named = isinstance(field.mol.basis, str) and "\n" not in field.mol.basis
        self._options = options or MoleculeOptions(field.mol.basis if named else "own basis", frozen_core=frozen_core)
        self._core_is_lowest = True
        if self._options.frozen_core:
            by_spin = core_orbitals(field)
            frozen = by_spin if field.istype("UHF") else by_spin[0]
            self._core_is_lowest = all(chosen == list(range(len(chosen))) for chosen in by_spin)
        space, occupied = split_orbitals(field, frozen)
        # False for a model Hamiltonian that only borrows PySCF's objects.
        self.has_atoms = field.mol.natm > 0 and field.mol.nao == len(space.metric)
        electrons = (occupied[0].shape[1], occupied[1].shape[1])
        rank = _rank(field.with_df) if fitted(field) else 0
        sizes = Sizes(space.active.shape[2], electrons, 2 * len(distinct_spins(space)) - 1, rank, len(space.metric))
        require_room(sizes.needs, POINT_GROUP_IMAGES)
        within = [active.T @ space.metric @ own for active, own in zip(space.active, occupied, strict=True)]
        reference = np.concatenate([np.linalg.qr(columns)[0].T for columns in within])
        super().__init__(active_integrals(field, space, electrons), reference, space)
        self.sizes, self._is_ours = sizes, options is not None
        if not self._is_ours:
            whole = self.wavefunction(reference[None], np.ones(1))
            densities = np.array([spin[0] @ spin[0].T for spin in (whole.alpha, whole.beta)])
            if field.istype("UHF") or field.istype("ROHF") or np.allclose(*densities):
                require_same_energy(field, densities, self.reference_energy)

    @classmethod
    def of(cls, field: Any, frozen: Any, options: dict[str, Any]) -> "Molecule":
        """For a user's mean field, which has settled every option of a geometry but `frozen_core`."""
        if others := sorted(set(options) - {"frozen_core"}):
            where = {"density_fit": "call mf.density_fit()", "auxbasis": "call mf.density_fit(auxbasis=...)"}
            advice = where.get(others[0], "set it on its molecule")
            raise InputError(f"{others[0]} is for a geometry: for a mean field, {advice}")
        if options.get("frozen_core") and frozen is not None:
            raise InputError("frozen and frozen_core both choose the frozen orbitals: give only one")
        return cls(field, frozen, frozen_core=bool(options.get("frozen_core")))

    @classmethod
    def at(
        cls,
        geometry: Geometry,
        options: MoleculeOptions,
        reference_energy: float | None = None,
    ) -> "Molecule":
        """With a mean field of our own. If that is an excited one, the lower one takes its place, and gives the core.

        Saved work passes its `reference_energy`, and so gets the mean field that it had.
        """
        molecule = build_molecule(geometry, options)
        fitting = fitting_basis(molecule, geometry, options)
        require_room(sizes_of(molecule, options, fitting).needs, POINT_GROUP_IMAGES)
        with using_threads():
            system = cls(mean_field(molecule, fitting, geometry.point_charges), options=options)
            if reference_energy is not None and abs(system.reference_energy - reference_energy) < 1e-7:
                return system
            lowest, before = system.starts.minima(system.integrals.electrons)[0], system.reference_energy
            if lowest.contamination < _NEARLY_RESTRICTED and lowest.energy < before - _EXCITED:
                start = system.space.wavefunction(lowest.orbitals[None], len(lowest.alpha), np.ones(1))
                field = mean_field_near(system._field, start.natural_orbitals()[1])
                if field.e_tot < before - _EXCITED:
                    del system
                    return cls(field, options=options)
            return system

    @property
    def molecule(self) -> Any:
        return self._molecule

    def require_core_of(self, saved: DeterminantWavefunction) -> None:
        """A saved state may have had the lowest orbitals frozen, whether or not they were the atoms' cores."""
        for core, orbitals in zip(self.space.core, (saved.alpha[0], saved.beta[0]), strict=True):
            overlaps = core.T @ self.space.metric @ orbitals[:, : core.shape[1]]
            if not self._core_is_lowest and abs(np.linalg.det(overlaps)) < 0.9:
                raise InputError(
                    "the saved work froze the lowest orbitals, which are not the atoms' cores "
                    f"({describe_core(self._molecule)}): run it again"
                )

    @property
    def _point_charges(self) -> Array | None:
        """Those of a geometry, as rows of x y z and the charge."""
        if not (self._is_ours and self._field.istype("QMMM")):
            return None
        return np.column_stack([self._field.mm_mol.atom_coords(), self._field.mm_mol.atom_charges()])

    @property
    def _formula(self) -> str:
        molecule = self._molecule
        return formula(molecule.atom_pure_symbol(atom) for atom in range(molecule.natm) if molecule.atom_charge(atom))

    def problem(self) -> Problem:
        molecule, space, is_fitted = self._molecule, self.space, fitted(self._field)
        description: dict[str, Any] = {"kind": "molecule"}
        electrons = counted(sum(self.integrals.electrons), "electron")
        notes: dict[str, Any] = {"title": f"{electrons} in {counted(self.integrals.size, 'orbital')}"}
        if self.has_atoms:
            record = molecule_record(molecule)
            description |= {
                "atoms": [symbol for symbol, _ in record["atoms"]],
                "geometry": [position for _, position in record["atoms"]],
                "basis": _digest([record[key] for key in ("basis", "ecp", "cartesian")]),
                "charge": int(molecule.charge),
            }
            name = self._formula + f", charge {molecule.charge:+}" * bool(molecule.charge)
            frozen = f", {space.core[0].shape[1]} frozen" * bool(space.core[0].size)
            basis = self._options.basis + ", ECP" * bool(molecule._ecp or molecule._pseudo)
            labels = {"basis": self._options.basis, "geometry": "coordinates"}
            # These three are left out where they are as usual, so that work saved without them is the same problem.
            if (charges := self._point_charges) is not None:
                description["point_charges"] = charges.tolist()
                labels["point_charges"] = f"{len(charges)} point charge" + "s" * (len(charges) > 1)
                name += f" beside {labels['point_charges']}"
            if self._options.auxbasis:
                description["fitting_basis"] = _digest(self._field.with_df.auxbasis)
                labels["fitting_basis"] = self._options.auxbasis
            if not self._core_is_lowest:
                description["frozen_orbitals"] = f"the atoms' cores ({describe_core(molecule)})"
            title = f"{name}, {basis}: {notes['title']}{frozen}"
            notes = {"title": title, "unit": "hartree", "molecule": record, "labels": labels}
        description |= {
            "spin": self.integrals.electrons[0] - self.integrals.electrons[1],
            "frozen_core": space.core[0].shape[1],
            "orbitals": self.integrals.size,
            "density_fitting": is_fitted,
        }
        rebuildable = self.has_atoms and not is_fitted and not has_own_repulsion(self._field)
        return Problem(
            description,
            notes,
            self.one_body_arrays() | ({} if rebuildable else pack_interaction(self.integrals.two_body)),
        )

    def check(self, settings: Settings) -> None:
        super().check(replace(settings, gradient=False))
        if settings.gradient:
            from nomagic.chemistry.forces import require_gradient_support  # PySCF's mcscf is slow to import

            require_gradient_support(self._field, self.space)

    def nuclear_gradient(self, wavefunction: DeterminantWavefunction) -> Array:
        from nomagic.chemistry.forces import nuclear_gradient

        return nuclear_gradient(self._field, self.space, wavefunction)

    def adapted(self) -> Electrons:
        from nomagic.chemistry.point_group import adapt_to_symmetry

        plain = (self._is_ours and self._point_charges is None) or (
            self.has_atoms and has_standard_core(self._field) and not has_own_repulsion(self._field)
        )
        if (adapted := adapt_to_symmetry(self._molecule, self.space, plain)) is None:
            return self
        space, group = adapted
        reference = space.orbitals_of(self.wavefunction(self.reference[None], np.ones(1)))[0]
        system = Electrons(active_integrals(self._field, space, self.integrals.electrons), reference, space)
        system.point_group = group
        return system

    def dipole(self, wavefunction: DeterminantWavefunction) -> Array:
        """In atomic units, about the origin of the coordinates."""
        if not self.has_atoms:
            raise InputError("a dipole moment needs atoms and their basis, and this mean field has only integrals")
        nuclear = self._molecule.atom_charges() @ self._molecule.atom_coords()
        return nuclear - np.tensordot(self.positions(), wavefunction.rdm1s().sum(axis=0))

    def properties(self, wavefunctions: Sequence[DeterminantWavefunction], energies: Array) -> Properties:
        properties = super().properties(wavefunctions, energies)
        properties["hamiltonian"] = "density-fitted" if fitted(self._field) else "exact integrals"
        if self._options.auxbasis:
            properties["auxbasis"] = self._options.auxbasis
        if self._options.frozen_core:
            properties["frozen_core"] = describe_core(self._molecule)
        if self.has_atoms:
            alpha, beta = wavefunctions[0].electrons
            properties |= {"formula": self._formula, "charge": int(self._molecule.charge), "spin": alpha - beta}
            properties["dipole"] = (self.dipole(wavefunctions[0]) * nist.AU2DEBYE).tolist()
        if self.has_atoms and len(wavefunctions) > 1:
            gaps, ground = energies[1:] - energies[0], wavefunctions[0]
            moments = [
                np.tensordot(self.positions(), state.transition_rdm1s(ground).sum(axis=0))
                for state in wavefunctions[1:]
            ]
            properties["excitation_energies_ev"] = (gaps * nist.HARTREE2EV).tolist()
            properties["oscillator_strengths"] = (2 / 3 * gaps * np.square(moments).sum(axis=1)).tolist()
        return properties

    def positions(self) -> Array:
        """(3, AOs, AOs): the integrals of x, y and z."""
        with self._molecule.with_common_origin((0, 0, 0)):
            return self._molecule.intor_symmetric("int1e_r")


def sizes_of(molecule: Any, options: MoleculeOptions, fitting: dict[str, Any] | None) -> Sizes:
    """Known before the mean field is run."""
    frozen = frozen_orbitals(molecule, options)
    electrons = (molecule.nelec[0] - frozen, molecule.nelec[1] - frozen)
    rank = 0 if fitting is None else _auxiliary_count(molecule, fitting)
    return Sizes(molecule.nao - frozen, electrons, 3 if frozen and options.spin < 0 else 1, rank, molecule.nao)


def _checked(field: Any) -> Any:
    """A user's mean field, with its orbitals."""
    try:
        if fitted(field):
            _rank(field.with_df)
    except BasisNotFoundError as error:
        raise InputError(
            f"the mean field's fitting basis is incomplete ({str(error).splitlines()[0]}): for PySCF's fallback, "
            "call mf.density_fit(auxbasis=pyscf.df.make_auxbasis(mol))"
        ) from error
    if field.mo_coeff is None:
        field.run()
    field = behind_newton(field)
    require_consistent(field)
    return field


def _rank(fitting: Any) -> int:
    if fitting._cderi is not None:
        return int(fitting.get_naoaux())
    return _auxiliary_count(fitting.mol, fitting.auxbasis)


def _auxiliary_count(molecule: Any, auxbasis: Any) -> int:
    from pyscf import df

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return int(df.addons.make_auxmol(molecule, auxbasis).nao)


def _digest(functions: Any) -> str:
    return hashlib.sha256(json.dumps(functions, sort_keys=True).encode()).hexdigest()
