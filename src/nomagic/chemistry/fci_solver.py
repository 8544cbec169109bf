"""`FCISolver`: the solver inside PySCF's CASCI and CASSCF."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NoReturn, Unpack

import numpy as np
from pyscf import lib, symm
from pyscf.fci import direct_spin1, spin_op
from pyscf.fci.addons import _unpack_nelec
from pyscf.lib import logger

from nomagic.ansatz.determinants.systems.fermions import Fermions
from nomagic.ansatz.determinants.wavefunction.plain import DeterminantWavefunction
from nomagic.arrays import Array
from nomagic.chemistry.angular_momentum import momentum_of, momentum_square
from nomagic.chemistry.fci_run import Request, run
from nomagic.errors import InputError, NomagicWarning
from nomagic.keywords import checks_keywords
from nomagic.options import SeededOptions
from nomagic.solver.settings import Settings
from nomagic.workflow.result import Result

_EXACT_ENOUGH = 3e-3  # hartree, for the length of (H − E)Ψ. A gradient's error is a small part of it.
# The rest of the protocol of PySCF's solvers.
_REFUSED = (
    "contract_1e", "eig", "energy", "get_init_guess", "make_precond", "make_rdm123", "make_rdm123s", "make_rdm1234",
    "make_rdm1234s", "pspace", "to_gpu", "trans_rdm12s",
)  # fmt: skip


class UnsupportedMethod(InputError, NotImplementedError):
    """PySCF asked `FCISolver` for something that it does not offer."""


class FCISolver(lib.StreamObject):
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
        self.mol: Any = None
        self.spin = self.orbsym = self.wfnsym = None
        self.converged = False
        #: The tolerance of warm starts. CASSCF cannot converge while the energy creeps by more than its own.
        self.conv_tol = 1e-7
        self.result: Result | None = None
        self._system: Fermions | None = None
        self._checked: Result | None = None

    def __repr__(self) -> str:
        return f"<nomagic.FCISolver of up to {self.ndet} determinants>"

    def kernel(
        self, h1e: Any, eri: Any, norb: int, nelec: Any, ci0: Any = None, ecore: float = 0, **kwargs: Any
    ) -> tuple[Any, Any]:
        self.result = self._solve(h1e, eri, nelec, ci0, ecore, kwargs.get("nroots"), inner=False)
        self.converged = self.result.converged
        self._require_momentum(self.result)
        return _as_pyscf(self.result)

    def approx_kernel(
        self, h1e: Any, eri: Any, norb: int, nelec: Any, ci0: Any = None, ecore: float = 0, **kwargs: Any
    ) -> tuple[Any, Any]:
        """A few steps, for CASSCF's inner iterations."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NomagicWarning)
            self.result = self._solve(h1e, eri, nelec, ci0, ecore, kwargs.get("nroots"), inner=True)
        return _as_pyscf(self.result)

    def dump_flags(self, verbose: int | None = None) -> "FCISolver":
        logger.info(logger.new_logger(self, verbose), "nomagic.FCISolver: up to %d determinants", self.ndet)
        return self

    def reset(self, mol: Any = None) -> "FCISolver":
        self.mol = self.mol if mol is None else mol
        return self

    def make_rdm1s(self, ci: Any, *arguments: Any, **_: Any) -> tuple[Array, Array]:
        alpha, beta = ci.rdm1s() if _is_ours(ci) else direct_spin1.make_rdm1s(ci, *arguments[:2])
        return alpha, beta

    def make_rdm1(self, ci: Any, *arguments: Any, **_: Any) -> Array:
        return np.add(*FCISolver.make_rdm1s(self, ci, *arguments))

    def make_rdm12s(self, ci: Any, *arguments: Any, **_: Any) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        return (tuple(ci.rdm1s()), ci.rdm2s()) if _is_ours(ci) else direct_spin1.make_rdm12s(ci, *arguments[:2])

    def make_rdm12(self, ci: Any, *arguments: Any, **_: Any) -> tuple[Array, Array]:
        return (ci.rdm1s().sum(axis=0), ci.rdm2()) if _is_ours(ci) else direct_spin1.make_rdm12(ci, *arguments[:2])

    def make_rdm2(self, ci: Any, *arguments: Any, **_: Any) -> Array:
        return FCISolver.make_rdm12(self, ci, *arguments)[1]

    def trans_rdm1s(self, bra: Any, ket: Any, *arguments: Any, **_: Any) -> tuple[Array, Array]:
        """dm[p, q] = <bra|q† p|ket>, as in PySCF."""
        if _is_ours(bra) and _is_ours(ket):
            alpha, beta = bra.transition_rdm1s(ket)
            return alpha.T, beta.T
        return direct_spin1.trans_rdm1s(np.asarray(bra), np.asarray(ket), *arguments[:2])

    def trans_rdm1(self, bra: Any, ket: Any, *arguments: Any, **_: Any) -> Array:
        return np.add(*FCISolver.trans_rdm1s(self, bra, ket, *arguments))

    def spin_square(self, ci: Any, *arguments: Any, **_: Any) -> tuple[float, float]:
        value = ci.spin_square() if _is_ours(ci) else spin_op.spin_square0(ci, *arguments[:2])[0]
        return value, (4 * value + 1) ** 0.5

    # The gradient of one state of an average needs the response of the CI vectors. PySCF solves for that with dense
    # vectors, through the methods from here to `contract_2e`, and takes the states to be exact in the active space.

    def trans_rdm12(self, bra: Any, ket: Any, norb: int, nelec: Any, *_: Any, **__: Any) -> tuple[Array, Array]:
        return direct_spin1.trans_rdm12(np.asarray(bra), np.asarray(ket), norb, _unpack_nelec(nelec, self.spin))

    def make_hdiag(self, h1e: Any, eri: Any, norb: int, nelec: Any, *_: Any, **__: Any) -> Array:
        return direct_spin1.make_hdiag(h1e, eri, norb, _unpack_nelec(nelec, self.spin))

    def absorb_h1e(self, h1e: Any, eri: Any, norb: int, nelec: Any, fac: float = 1) -> Array:
        self._require_exact_states()
        return direct_spin1.absorb_h1e(h1e, eri, norb, _unpack_nelec(nelec, self.spin), fac)

    def contract_ss(self, ci: Any, norb: int, nelec: Any) -> Array:
        return spin_op.contract_ss(np.asarray(ci), norb, _unpack_nelec(nelec, self.spin))

    def contract_2e(self, eri: Any, ci: Any, norb: int, nelec: Any, *_: Any, **__: Any) -> Array:
        return direct_spin1.contract_2e(eri, np.asarray(ci), norb, _unpack_nelec(nelec, self.spin))

    def transform_ci_for_orbital_rotation(
        self, ci: DeterminantWavefunction, norb: int, nelec: Any, u: Array
    ) -> DeterminantWavefunction:
        return replace(ci, alpha=u.T @ ci.alpha, beta=u.T @ ci.beta)

    def _require_exact_states(self) -> None:
        if self.result is None or self._system is None or self._checked is self.result:
            return
        integrals = self._system.integrals
        shape = integrals.size, integrals.electrons
        vectors = [state.ci_vector() for state in self.result.wavefunctions]
        tensor = direct_spin1.absorb_h1e(integrals.one_body[0], integrals.two_body.among(np.eye(shape[0])), *shape, 0.5)
        for vector, energy in zip(vectors, self.result.energies, strict=True):
            residual = direct_spin1.contract_2e(tensor, vector, *shape) - (energy - integrals.constant) * vector
            if (length := np.linalg.norm(residual)) > _EXACT_ENOUGH:
                raise InputError(
                    "the response of the CI vector, which mc.newton() and the gradient of one state of an average use, "
                    f"needs states that are exact in the active space. With {self.ndet} determinants the residual is "
                    f"{length:.1e}: use more"
                )
        self._checked = self.result

    def _require_momentum(self, result: Result) -> None:
        """Projection is on the abelian subgroup, where Σ and Δ, or Π and Φ, share their sectors."""
        irrep, group = self._irrep(), getattr(self.mol, "groupname", None)
        if irrep is None or not (group in ("Coov", "Dooh") or (group is None and 10 <= irrep < 100)):
            return
        assert self._system is not None
        for state in result.wavefunctions:
            found = momentum_square(state, self._system.integrals, np.asarray(self.orbsym))
            if found is not None and abs(found - momentum_of(irrep) ** 2) > 1.5:
                raise InputError(
                    f"wfnsym {self.wfnsym} has |Lz| = {momentum_of(irrep)}, but a "
                    f"state with <Lz^2> = {found:.1f} lies lower in the same irrep of the abelian subgroup, which is "
                    "all that FCISolver projects on: use that subgroup (C2v or D2h), and more roots"
                )

    def _irrep(self) -> int | None:
        if not isinstance(self.wfnsym, str):
            return self.wfnsym
        if self.mol is None:
            raise InputError("to give wfnsym by name, also set fcisolver.mol")
        return int(symm.irrep_name2id(self.mol.groupname, self.wfnsym))

    def _solve(self, h1e: Any, eri: Any, nelec: Any, ci0: Any, ecore: float, roots: int | None, inner: bool) -> Result:
        alpha, beta = map(int, _unpack_nelec(nelec, self.spin))
        options: dict[str, Any] = {"roots": roots or self.nroots} | self.options
        if hasattr(self, "ss_penalty"):  # set by fix_spin_
            wanted = getattr(self, "ss_value", None)
            options["multiplicity"] = abs(alpha - beta) + 1 if wanted is None else round((4 * wanted + 1) ** 0.5)
        irreps = None if self.orbsym is None or not len(self.orbsym) else np.asarray(self.orbsym, dtype=int) % 10
        if self.wfnsym is not None:
            if irreps is None:
                raise InputError("wfnsym needs the orbitals' irreps: give the molecule its symmetry, or set orbsym")
            options["sector"] = str((self._irrep() or 0) % 10)
        system = self._system = Fermions(h1e, eri, (alpha, beta), ecore, irreps=irreps)
        if system.point_group is not None:  # CASSCF keeps its orbitals symmetric only as far as it has converged
            system.point_group = replace(system.point_group, rounding=1e-5)
        return run(system, Request(self.ndet, options, self.start, self.conv_tol, self.result), ci0, inner)


def _as_pyscf(result: Result) -> tuple[Any, Any]:
    if len(result.energies) == 1:
        return result.energy, result.wavefunction
    return np.array(result.energies), list(result.wavefunctions)


def _is_ours(ci: Any) -> bool:
    return isinstance(ci, DeterminantWavefunction)


def _refusal(name: str) -> Callable[..., NoReturn]:
    def refuse(*_: Any, **__: Any) -> NoReturn:
        raise UnsupportedMethod(
            f"nomagic.FCISolver has no {name}. For dynamic correlation use nomagic.PT2; in a small active space, "
            "mc.ci.ci_vector() gives the vector that PySCF's own solvers take"
        )

    return refuse


for _name in _REFUSED:
    setattr(FCISolver, _name, _refusal(_name))
