"""`FCISolver`: the solver inside PySCF's CASCI and CASSCF."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from pyscf import lib, symm
from pyscf.fci.addons import _unpack_nelec
from pyscf.lib import logger

from nomagic.ansatz.determinants.fermions import Fermions
from nomagic.ansatz.determinants.given import Determinants
from nomagic.ansatz.determinants.wavefunction import DeterminantWavefunction
from nomagic.arrays import Array
from nomagic.errors import InputError, NomagicWarning
from nomagic.solver.settings import Settings
from nomagic.workflow.calculation import calculate
from nomagic.workflow.result import Result


class FCISolver(lib.StreamObject):
    """Set it as `mc.fcisolver`. Then `mc.ci` is a `DeterminantWavefunction` over the active orbitals.

    `options` go to `nomagic.solve`. PySCF's `nroots`, `spin`, `wfnsym`, `conv_tol` and `fix_spin_` are honoured.
    """

    def __init__(self, ndet: int = 32, **options: Any) -> None:
        #: `Determinants` or a wavefunction over the active orbitals, for when PySCF has no `ci0` of ours to give.
        self.start = options.pop("start", None)
        Settings(ndet, **options)
        self.ndet, self.options = ndet, options
        self.mol = self.spin = self.orbsym = self.wfnsym = None
        self.nroots, self.converged = options.pop("roots", 1), False
        #: The tolerance of warm starts. CASSCF cannot converge while the energy creeps by more than its own.
        self.conv_tol = 1e-7
        self.result: Result | None = None

    def kernel(
        self, h1e: Any, eri: Any, norb: int, nelec: Any, ci0: Any = None, ecore: float = 0, **kwargs: Any
    ) -> tuple[Any, Any]:
        self.result = self._solve(h1e, eri, nelec, ci0, ecore, kwargs)
        self.converged = self.result.converged
        return _as_pyscf(self.result)

    def approx_kernel(
        self, h1e: Any, eri: Any, norb: int, nelec: Any, ci0: Any = None, ecore: float = 0, **kwargs: Any
    ) -> tuple[Any, Any]:
        """A few steps, for CASSCF's inner iterations."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NomagicWarning)
            self.result = self._solve(h1e, eri, nelec, ci0, ecore, kwargs, max_iterations=20)
        return _as_pyscf(self.result)

    def dump_flags(self, verbose: int | None = None) -> "FCISolver":
        logger.info(logger.new_logger(self, verbose), "nomagic.FCISolver: up to %d determinants", self.ndet)
        return self

    def make_rdm1s(self, ci: DeterminantWavefunction, *_: Any, **__: Any) -> tuple[Array, Array]:
        alpha, beta = ci.rdm1s()
        return alpha, beta

    def make_rdm1(self, ci: DeterminantWavefunction, *_: Any, **__: Any) -> Array:
        return ci.rdm1s().sum(axis=0)

    def make_rdm12s(
        self, ci: DeterminantWavefunction, *_: Any, **__: Any
    ) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        return tuple(ci.rdm1s()), ci.rdm2s()

    def make_rdm12(self, ci: DeterminantWavefunction, *_: Any, **__: Any) -> tuple[Array, Array]:
        return ci.rdm1s().sum(axis=0), ci.rdm2()

    def make_rdm2(self, ci: DeterminantWavefunction, *_: Any, **__: Any) -> Array:
        return FCISolver.make_rdm12(self, ci)[1]

    def spin_square(self, ci: DeterminantWavefunction, *_: Any, **__: Any) -> tuple[float, float]:
        return ci.spin_square(), (4 * ci.spin_square() + 1) ** 0.5

    def transform_ci_for_orbital_rotation(
        self, ci: DeterminantWavefunction, norb: int, nelec: Any, u: Array
    ) -> DeterminantWavefunction:
        return replace(ci, alpha=u.T @ ci.alpha, beta=u.T @ ci.beta)

    def _solve(
        self, h1e: Any, eri: Any, nelec: Any, ci0: Any, ecore: float, given: dict[str, Any], **limits: Any
    ) -> Result:
        electrons = _unpack_nelec(nelec, self.spin)
        options: dict[str, Any] = {"roots": given.get("nroots") or self.nroots} | self.options | limits
        if hasattr(self, "ss_penalty"):  # set by fix_spin_
            wanted = getattr(self, "ss_value", None)
            options["multiplicity"] = (
                abs(electrons[0] - electrons[1]) + 1 if wanted is None else round((4 * wanted + 1) ** 0.5)
            )
        irreps = None if self.orbsym is None or not len(self.orbsym) else np.asarray(self.orbsym, dtype=int) % 10
        if self.wfnsym is not None and irreps is not None:
            if isinstance(self.wfnsym, str) and self.mol is None:
                raise InputError("to give wfnsym by name, also set fcisolver.mol")
            number = (
                symm.irrep_name2id(self.mol.groupname, self.wfnsym) if isinstance(self.wfnsym, str) else self.wfnsym
            )
            options["sector"] = str(number % 10)
        system = Fermions(h1e, eri, electrons, ecore, irreps=irreps)
        start: Any = ci0[0] if isinstance(ci0, list | tuple) else ci0
        if isinstance(start, Determinants):
            return calculate(system, self.ndet, start=start, **options)
        if (
            not isinstance(start, DeterminantWavefunction)
            or start.electrons != electrons
            or len(start.metric) != system.integrals.size
        ):
            return calculate(system, self.ndet, start=self.start, **options)
        if self.result is not None and len(start) == len(self.result.wavefunction):
            start = replace(self.result, wavefunctions=(start,))  # which knows the sector and the independent count
        warm: dict[str, Any] = {"rounds": 0, "tolerance": self.conv_tol} | options
        warm["method"] = "fixed" if options.get("method") == "fixed" else "grow"
        if limits:  # inner iterations relax the determinants that there are
            count = start.components if isinstance(start, Result) else len(start)
            return calculate(system, min(count, self.ndet), start=start, **warm)
        return calculate(system, self.ndet, start=start, **warm)


def _as_pyscf(result: Result) -> tuple[Any, Any]:
    if len(result.energies) == 1:
        return result.energy, result.wavefunction
    return np.array(result.energies), list(result.wavefunctions)
