"""`FCISolver`: the solver inside PySCF's CASCI and CASSCF."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np
from pyscf import gto
from pyscf.fci.addons import _unpack_nelec
from pyscf.lib import logger

from nomagic.ansatz.determinants.systems.fermions import Fermions
from nomagic.ansatz.determinants.wavefunction.plain import DeterminantWavefunction
from nomagic.arrays import Array
from nomagic.diagnostics import collect_warnings
from nomagic.keywords import checks_keywords
from nomagic.options import SeededOptions
from nomagic.pyscf_methods.fci_irreps import BothSpinParities, Irreps, read_irreps
from nomagic.pyscf_methods.fci_run import Request, given_state, require_exact_states, run
from nomagic.pyscf_methods.fci_states import StateMethods, UnsupportedMethod as UnsupportedMethod
from nomagic.results.state import Result
from nomagic.solver.settings import Settings

#: PySCF's `nelec`: a total, or (alpha, beta).
Electrons = int | tuple[int, int]
#: An energy in hartree and its state, or several of each.
Solved = tuple[float, DeterminantWavefunction] | tuple[Array, list[DeterminantWavefunction]]


class FCISolver(StateMethods):
    """Set it as `mc.fcisolver`. Then `mc.ci` is a `DeterminantWavefunction` over the active orbitals.

    `options` go to `nomagic.solve`. PySCF's `nroots`, `spin`, `wfnsym`, `conv_tol` and `fix_spin_` are honoured.
    """

    @checks_keywords
    def __init__(self, ndet: int = 32, **options: Unpack[SeededOptions]) -> None:
        #: `Determinants` or a wavefunction over the active orbitals, for when PySCF has no `ci0` of ours to give.
        self.start = options.pop("start", None)
        Settings.of(ndet, options)
        self.ndet, self.nroots = ndet, options.pop("roots", 1)
        self.options: dict[str, Any] = dict(options)
        self.mol: gto.Mole = None
        self.spin = self.orbsym = self.wfnsym = None
        self.converged = False
        #: The tolerance of warm starts. CASSCF cannot converge while the energy creeps by more than its own.
        self.conv_tol = 1e-7
        self.result: Result | None = None
        self._system: Fermions | None = None
        self._checked: Result | None = None

    def __repr__(self) -> str:
        return f"<nomagic.FCISolver of up to {self.ndet} determinants>"

    @property
    def nstates(self) -> int:
        """`nroots`."""
        return self.nroots

    @nstates.setter
    def nstates(self, count: int) -> None:
        self.nroots = count

    def kernel(
        self, h1e: Array, eri: Array, norb: int, nelec: Electrons, ci0: object = None, ecore: float = 0, **kwargs: Any
    ) -> Solved:
        system, request, irreps = self._prepare(h1e, eri, nelec, ci0, ecore, kwargs)
        self.result, self._system = run(system, request, ci0, inner=False), system
        self.converged = self.result.converged
        if irreps is not None:
            irreps.require_momentum(self.result.wavefunctions, system.integrals)
        return _as_pyscf(self.result)

    def approx_kernel(
        self, h1e: Array, eri: Array, norb: int, nelec: Electrons, ci0: object = None, ecore: float = 0, **kwargs: Any
    ) -> Solved:
        """A few steps, for CASSCF's inner iterations."""
        with collect_warnings():
            system, request, _ = self._prepare(h1e, eri, nelec, ci0, ecore, kwargs)
            self.result, self._system = run(system, request, ci0, inner=True), system
        return _as_pyscf(self.result)

    def dump_flags(self, verbose: int | None = None) -> "FCISolver":
        logger.info(logger.new_logger(self, verbose), "nomagic.FCISolver: up to %d determinants", self.ndet)
        return self

    def reset(self, mol: gto.Mole | None = None) -> "FCISolver":
        self.mol = self.mol if mol is None else mol
        return self

    def absorb_h1e(self, h1e: Array, eri: Array, norb: int, nelec: Electrons, fac: float = 1) -> Array:
        """PySCF's first step to the response of the CI vectors, which takes the states to be exact."""
        if self.result is not None and self._system is not None and self._checked is not self.result:
            require_exact_states(self.result, self._system, self.ndet)
            self._checked = self.result
        return self._dense("absorb_h1e", h1e, eri, norb, nelec, fac)

    def _prepare(
        self, h1e: Array, eri: Array, nelec: Electrons, ci0: object, ecore: float, given: dict[str, Any]
    ) -> tuple[Fermions, Request, Irreps | None]:
        """PySCF's wrappers set some things as attributes, and pass others as keywords, which come first."""
        roots, orbsym, wfnsym = (
            getattr(self, name) if given.get(name) is None else given[name] for name in ("nroots", "orbsym", "wfnsym")
        )
        alpha, beta = map(int, _unpack_nelec(nelec, self.spin))
        options: dict[str, Any] = {"roots": roots} | self.options
        if hasattr(self, "ss_penalty"):  # set by fix_spin_
            wanted = getattr(self, "ss_value", None)
            options["multiplicity"] = abs(alpha - beta) + 1 if wanted is None else round((4 * wanted + 1) ** 0.5)
            if options["multiplicity"] > abs(alpha - beta) + 1:  # a penalty reaches only the least spin
                options["project_spin"] = True
        irreps = read_irreps(orbsym, wfnsym, self.mol)
        kind = BothSpinParities if irreps and options["roots"] != 1 and "sector" not in options else Fermions
        system = kind(h1e, eri, (alpha, beta), ecore, irreps=irreps.of_orbitals % 10 if irreps else None)
        if irreps is not None and system.point_group is not None:
            # CASSCF keeps its orbitals symmetric only as far as it has converged.
            system.point_group = replace(system.point_group, rounding=1e-5)
            if wfnsym is None and self.orbsym is not None and "sector" not in options:
                irreps = irreps.guess_wfnsym(given_state(system, ci0, self.result), (alpha, beta))
            if sector := irreps.sector(alpha + beta):
                options["sector"] = sector
        return system, Request(self.ndet, options, self.start, self.conv_tol, self.result), irreps


def _as_pyscf(result: Result) -> Solved:
    energies = np.array(result.energies)  # PySCF calls NumPy's methods even on one energy
    return (energies[0], result.wavefunction) if len(energies) == 1 else (energies, list(result.wavefunctions))
