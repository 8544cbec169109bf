"""The search for a molecule's restricted mean field: RHF, or ROHF with unpaired electrons."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache

import numpy as np
from pyscf import gto, lib, scf
from pyscf.scf import stability

from nomagic.aliases import Array
from nomagic.chemistry.integrals import SOLUTION, without_checkpoint_file
from nomagic.errors import InputError, warn
from nomagic.solver.run import Stopped

# The atomic numbers at which a d or an f shell is empty in the usual ion, and the shell's orbitals.
_OPEN_SHELLS = ((20, 5), (38, 5), (57, 7), (70, 5), (89, 7))
_ALIGNING = 0.02  # hartree: the most that it costs to align spins that are unpaired already
_FAR_LOWER = 0.2  # hartree: more than Hartree-Fock's bias towards the high spin of one centre
_MOST_DESCENTS = 8  # along instabilities
_FAILURES = (np.linalg.LinAlgError, RuntimeError, AttributeError, ValueError, AssertionError)


def ionic_unpaired(molecule: gto.Mole) -> list[int]:
    """For each metal whose d or f shell can be open: its unpaired electrons as M²⁺, or for an f shell as M³⁺."""
    numbers = [gto.charge(molecule.atom_symbol(atom)) for atom in range(molecule.natm)]
    return [
        min(number - empty, 2 * size - number + empty)
        for number in numbers
        for empty, size in _OPEN_SHELLS
        if 0 < number - empty < 2 * size
    ]


@contextmanager
def running_pyscf(threads: int) -> Iterator[None]:
    """On so many threads, without its checkpoint files or its warnings."""
    with lib.with_omp_threads(threads), warnings.catch_warnings(action="ignore"), without_checkpoint_file():
        yield


class MeanFieldSearch:
    """Choose the spin, converge by DIIS or else by Newton's method, and follow any instability down.

    An active space is made of the mean field's orbitals, so they must be right. Where all orbitals are correlated the
    mean field is only a start, and the search is `cheap`: it keeps the spin, begins with DIIS whatever the atoms, and
    leaves instabilities to the solver's search for the lowest determinant, which is made anyway.

    Args:
        build: From a PySCF class and a number of unpaired electrons, a mean field that has not been run.
        threads: For PySCF. Its threaded sums differ in the last bit from run to run.
        report: Told the stage and the energy in hartree. It may raise `Stopped`.
    """

    def __init__(
        self,
        molecule: gto.Mole,
        build: Callable[[type, int], scf.hf.SCF],
        *,
        cheap: bool = False,
        threads: int = 1,
        report: Callable[[str, float], None] = lambda *_: None,
    ) -> None:
        self._molecule, self._build, self._is_cheap = molecule, build, cheap
        self._threads, self._report = threads, report
        self._damped_uhf = cache(self._run_damped_uhf)
        self._latest: scf.hf.SCF = None
        #: Whether a time limit or a signal ended the search.
        self.was_stopped = False

    def find(self, spins: range, near: Array | None = None) -> tuple[scf.hf.SCF, str]:
        """The mean field with the best of these numbers of unpaired electrons, and what it is in words.

        It starts from any orbitals (AOs, orbitals) that it is `near`, whose first columns are filled.
        """
        with running_pyscf(self._threads):
            try:
                unpaired = self._choose_spin(spins)
                field = self._converge(unpaired, len(spins) > 1) if near is None else self._newton(near, unpaired)
                field, is_stable = (field, None) if self._is_cheap else self._stabilise(field)
            except Stopped:
                self.was_stopped = True
                return self._latest, "unfinished"
        name = f"ROHF with {field.mol.spin} unpaired" if field.mol.spin else "RHF"
        if self._is_cheap:
            return field, name
        verdict = "not converged" if not field.converged else "stable" if is_stable else "unstable"
        if verdict != "stable":
            warn(f"the mean field ({name}) is {verdict}: check the active orbitals")
        return field, f"{name}, {verdict}"

    def warn_if_high_spin_is_far_lower(self, unpaired: int, energy: float, most: int) -> None:
        """A spin that was given for the state of a magnetic complex makes a poor mean field."""
        ionic, gain = min(sum(ionic_unpaired(self._molecule)), most), 0.0
        if (high := ionic - (ionic - unpaired) % 2) > unpaired:
            with running_pyscf(self._threads), suppress(Stopped):
                gain = energy - self._damped_uhf(high).e_tot
        if gain > _FAR_LOWER:
            warn(
                f"the mean field with {high} unpaired electrons lies {gain:.2f} Ha below that of --spin, "
                "and may give a better active space: for that, choose the state with --multiplicity alone"
            )

    def _choose_spin(self, spins: range) -> int:
        """From the spin of the free ions, up while that costs next to nothing, or else down while that gains."""

        def rise(unpaired: int, step: int) -> float:
            return self._damped_uhf(unpaired + step).e_tot - self._damped_uhf(unpaired).e_tot

        ionic = sum(ionic_unpaired(self._molecule))
        first = unpaired = min(spins, key=lambda count: abs(count - ionic))
        while unpaired + 2 in spins and rise(unpaired, 2) < _ALIGNING:
            unpaired += 2
        while first >= unpaired > spins[0] and rise(unpaired, -2) < -_ALIGNING:
            unpaired -= 2
        return unpaired

    def _converge(self, unpaired: int, was_chosen: bool) -> scf.hf.SCF:
        """ROHF's DIIS loses its way among d orbitals and broken bonds, so those start from UHF's natural orbitals."""
        if self._is_cheap or not (ionic_unpaired(self._molecule) or (was_chosen and unpaired)):
            field = self._watch(self._restricted(unpaired))
            try:
                if not field.run().converged and self._is_cheap:
                    second = field.newton().run(max_cycle=30)
                    if second.converged or second.e_tot < field.e_tot + 1e-6:
                        field.set(**{name: getattr(second, name) for name in SOLUTION})
            except _FAILURES as error:
                if self._is_cheap and field.mo_coeff is None:
                    raise InputError(f"PySCF's mean field failed: {error}") from error
            if field.converged or self._is_cheap:
                return field
        damped = self._damped_uhf(unpaired)
        return self._newton(natural_orbitals(damped, damped.get_ovlp()), unpaired)

    def _restricted(self, unpaired: int) -> scf.hf.SCF:
        """PySCF's ROHF takes the surplus to be alpha, and its UHF does not care."""
        return self._build(scf.UHF if unpaired < 0 else scf.RHF, unpaired)

    def _run_damped_uhf(self, unpaired: int) -> scf.uhf.UHF:
        """With a level shift, and loosely converged."""
        field = self._watch(self._build(scf.UHF, unpaired))
        atoms = np.asarray(scf.hf.init_guess_by_minao(self._molecule))
        field.set(level_shift=0.3, damp=0.5, diis_start_cycle=5, max_cycle=30, conv_tol=1e-3, conv_check=False)
        field.kernel(np.array([atoms, atoms]) / 2)
        return field

    def _newton(self, orbitals: Array, unpaired: int) -> scf.hf.SCF:
        """Second-order steps keep the first orbitals filled."""
        field = self._restricted(unpaired)
        spins = np.array([np.arange(orbitals.shape[1]) < count for count in field.mol.nelec], dtype=float)
        if not np.ptp(spins.sum(axis=0)) or field.mol.nelectron == 1:  # nothing to rotate, or nothing to repel
            return field.run()
        second = self._watch(field.newton(), field)
        if not self._is_cheap:  # a mean field that gives a frozen core stays tight, for the nuclear gradient
            second.set(conv_tol=1e-9, conv_tol_grad=3e-5)
        try:
            second.kernel(*(np.array([orbitals] * 2), spins) if field.istype("UHF") else (orbitals, spins.sum(axis=0)))
        except (np.linalg.LinAlgError, RuntimeError) as error:
            raise InputError(f"PySCF's mean field failed: {error}") from error
        return second.undo_soscf()

    def _stabilise(self, field: scf.hf.SCF) -> tuple[scf.hf.SCF, bool]:
        """Down the lowest mode of the orbital Hessian while that is negative. Also says whether that ended."""
        for _ in range(_MOST_DESCENTS):
            if not np.ptp(field.mo_occ) or field.mol.nelectron == 1:
                return field, True
            self._report("stability", field.e_tot)
            test = stability.rohf_internal if field.mol.spin else stability.rhf_internal
            orbitals, is_stable = test(field, with_symmetry=False, return_status=True, nroots=1, tol=1e-5)
            # A mode may also be flat, as the rotation of an open shell is.
            if is_stable or (lower := self._newton(orbitals, field.mol.spin)).e_tot > field.e_tot - 1e-6:
                return field, True
            field = lower
        return field, False

    def _watch(self, solver: scf.hf.SCF, field: scf.hf.SCF | None = None) -> scf.hf.SCF:
        """Report each cycle, and keep its orbitals in case the search is stopped."""

        def cycle(now: dict[str, float]) -> None:
            if "mo_coeff" in now and "e_tot" in now and "mo_energy" in now:
                solution = {name: now[name] for name in ("mo_coeff", "mo_occ", "mo_energy", "e_tot")}
                self._latest = (field or solver).copy().set(**solution)
                self._report(f"mean field ({solver.mol.spin} unpaired)", now["e_tot"])

        return solver if self._is_cheap else solver.set(callback=cycle)


def natural_orbitals(field: scf.uhf.UHF, overlap: Array) -> Array:
    """(AOs, orbitals), by falling occupation."""
    basis = np.asarray(field.mo_coeff[0])
    projected = basis.T @ overlap
    return basis @ np.linalg.eigh(-projected @ np.sum(field.make_rdm1(), axis=0) @ projected.T)[1]
