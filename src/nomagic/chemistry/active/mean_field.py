"""A converged and stable mean field, at the spin that suits the molecule."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from pyscf import gto, scf
from pyscf.scf import stability

from nomagic.arrays import Array
from nomagic.chemistry.active.whole import WholeMolecule
from nomagic.diagnostics import warn
from nomagic.errors import InputError
from nomagic.solver.run import Stopped

#: Told the stage and the energy. It may raise `Stopped`.
Report = Callable[[str, float], None]
# The atomic numbers at which a d or an f shell is empty in the usual ion, and the shell's orbitals.
_OPEN_SHELLS = ((20, 5), (38, 5), (57, 7), (70, 5), (89, 7))
_ALIGNING = 0.02  # hartree: the most that it costs to align spins that are unpaired already
_FAR_LOWER = 0.2  # hartree: more than Hartree-Fock's bias towards the high spin of one centre
_MOST_DESCENTS = 8  # along instabilities


class MeanField(NamedTuple):
    """Orbitals as columns, each block by rising level."""

    filled: Array
    singles: Array
    empty: Array
    levels: Array
    energy: float
    #: In words.
    kind: str

    @classmethod
    def of(cls, whole: WholeMolecule, field: Any, kind: str) -> "MeanField":
        """An unrestricted one gives its natural orbitals."""
        alpha, beta = sorted(getattr(field, "nelec", field.mol.nelec), reverse=True)
        if np.ndim(field.mo_coeff[0]) == 1:
            order = np.lexsort((field.mo_energy, -np.round(field.mo_occ, 6)))
            orbitals, levels = np.asarray(field.mo_coeff)[:, order], np.asarray(field.mo_energy)[order]
            return cls(
                orbitals[:, :beta], orbitals[:, beta:alpha], orbitals[:, alpha:], levels, float(field.e_tot), kind
            )
        fock = np.mean(field.get_fock(dm=field.make_rdm1()), axis=0)
        blocks = np.split(_natural_orbitals(whole, field), [beta, alpha], axis=1)
        values, turns = zip(*(np.linalg.eigh(block.T @ fock @ block) for block in blocks), strict=True)
        filled, singles, empty = (block @ turn for block, turn in zip(blocks, turns, strict=True))
        return cls(filled, singles, empty, np.concatenate(values), float(field.e_tot), kind)

    @property
    def unpaired(self) -> int:
        return self.singles.shape[1]


def ionic_unpaired(molecule: gto.Mole) -> list[int]:
    """For each metal whose d or f shell can be open: its unpaired electrons as M²⁺, or for an f shell as M³⁺."""
    numbers = [gto.charge(molecule.atom_symbol(atom)) for atom in range(molecule.natm)]
    return [
        min(number - empty, 2 * size - number + empty)
        for number in numbers
        for empty, size in _OPEN_SHELLS
        if 0 < number - empty < 2 * size
    ]


class MeanFieldSearch:
    def __init__(self, whole: WholeMolecule, report: Report) -> None:
        self._whole, self._report = whole, report
        self._rough = cache(self._roughly)
        self._latest: Any = None
        #: Whether a time limit or a signal ended the search.
        self.was_stopped = False

    def solved(self, spins: range, near: Array | None = None) -> MeanField:
        """With the best of these numbers of unpaired electrons, and from any orbitals that it is `near`."""
        with self._whole.computing():
            try:
                field, is_stable = self._stable(self._first(spins, near))
            except Stopped:
                self.was_stopped = True
                return MeanField.of(self._whole, self._latest, "unfinished")
        name = f"ROHF with {field.mol.spin} unpaired" if field.mol.spin else "RHF"
        if not (is_stable and field.converged):
            fault = "unstable" if field.converged else "not converged"
            warn(f"the mean field ({name}) is {fault}: check the active orbitals")
            return MeanField.of(self._whole, field, f"{name}, {fault}")
        return MeanField.of(self._whole, field, f"{name}, stable")

    def warn_if_high_spin_is_far_lower(self, field: MeanField, most: int) -> None:
        """A spin that was given for the state of a magnetic complex makes a poor mean field."""
        ionic = min(sum(ionic_unpaired(self._whole.molecule)), most)
        if (unpaired := ionic - (ionic - field.unpaired) % 2) > field.unpaired:
            with self._whole.computing(), suppress(Stopped):
                if (gain := field.energy - self._rough(unpaired).e_tot) > _FAR_LOWER:
                    message = (
                        f"the mean field with {unpaired} unpaired electrons lies {gain:.2f} Ha below that of --spin, "
                        "and may give a better active space: for that, choose the state with --multiplicity alone"
                    )
                    warn(message)

    def _first(self, spins: range, near: Array | None) -> Any:
        unpaired = self._favoured(spins)
        if near is not None:
            return self._descended(np.hstack([near, self._whole.others(near)]), unpaired)
        if not ionic_unpaired(self._whole.molecule) and (len(spins) == 1 or not unpaired):
            field = self._watched(self._whole.mean_field(scf.RHF, unpaired))
            with suppress(np.linalg.LinAlgError):
                if field.run().converged:
                    return field
        return self._descended(_natural_orbitals(self._whole, self._rough(unpaired)), unpaired)

    def _favoured(self, spins: range) -> int:
        """From the spin of the free ions, up while that costs next to nothing, or else down while that gains."""
        ionic = sum(ionic_unpaired(self._whole.molecule))
        first = unpaired = min(spins, key=lambda count: abs(count - ionic))
        while unpaired + 2 in spins and self._rough(unpaired + 2).e_tot < self._rough(unpaired).e_tot + _ALIGNING:
            unpaired += 2
        while (
            first >= unpaired > spins[0] and self._rough(unpaired - 2).e_tot < self._rough(unpaired).e_tot - _ALIGNING
        ):
            unpaired -= 2
        return unpaired

    def _roughly(self, unpaired: int) -> Any:
        """UHF, damped and shifted. ROHF's own iteration loses its way among the d orbitals."""
        field = self._watched(self._whole.mean_field(scf.UHF, unpaired))
        atoms = np.asarray(scf.hf.init_guess_by_minao(self._whole.molecule))
        field.set(level_shift=0.3, damp=0.5, diis_start_cycle=5, max_cycle=30, conv_tol=1e-3, conv_check=False)
        field.kernel(np.array([atoms, atoms]) / 2)
        return field

    def _descended(self, orbitals: Array, unpaired: int) -> Any:
        """By Newton's method, which keeps the first orbitals filled."""
        field = self._whole.mean_field(scf.RHF, unpaired)
        occupations = sum(1.0 * (np.arange(orbitals.shape[1]) < count) for count in field.mol.nelec)
        if not np.ptp(occupations) or field.mol.nelectron == 1:  # nothing to turn, or nothing to repel
            return field.run()
        second = self._watched(field.newton().set(conv_tol=1e-9, conv_tol_grad=3e-5), field)
        try:
            second.kernel(orbitals, occupations)
        except (np.linalg.LinAlgError, RuntimeError) as error:
            raise InputError(f"PySCF's mean field failed: {error}") from error
        return second.undo_soscf()

    def _stable(self, field: Any) -> tuple[Any, bool]:
        for _ in range(_MOST_DESCENTS):
            if not np.ptp(field.mo_occ) or field.mol.nelectron == 1:
                break
            self._report("stability", field.e_tot)
            test = stability.rohf_internal if field.mol.spin else stability.rhf_internal
            orbitals, is_stable = test(field, with_symmetry=False, return_status=True, nroots=1, tol=1e-5)
            if is_stable:
                break
            lower = self._descended(orbitals, field.mol.spin)
            if lower.e_tot > field.e_tot - 1e-6:  # a flat direction, such as turning an open shell
                break
            field = lower
        else:
            return field, False
        return field, True

    def _watched(self, solver: Any, field: Any = None) -> Any:
        def cycle(now: dict[str, Any]) -> None:
            if "mo_coeff" in now and "e_tot" in now and "mo_energy" in now:
                found = {name: now[name] for name in ("mo_coeff", "mo_occ", "mo_energy", "e_tot")}
                self._latest = (field or solver).copy().set(**found)
                self._report(f"mean field ({solver.mol.spin} unpaired)", now["e_tot"])

        solver.callback = cycle
        return solver


def _natural_orbitals(whole: WholeMolecule, field: Any) -> Array:
    basis = np.asarray(field.mo_coeff[0])
    projected = basis.T @ whole.metric
    return basis @ np.linalg.eigh(-projected @ np.sum(field.make_rdm1(), axis=0) @ projected.T)[1]
