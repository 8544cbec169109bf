"""What PySCF asks a solver about states: sums of determinants, and the dense vectors that it makes of them."""

import traceback
from collections.abc import Callable
from dataclasses import replace
from functools import partial, partialmethod
from typing import Any, NoReturn, TypeGuard

import numpy as np
from pyscf import lib
from pyscf.fci import direct_spin1

from nomagic.aliases import Array
from nomagic.ansatz.determinants.wavefunction.plain import DeterminantWavefunction
from nomagic.chemistry.outer.nevpt2 import require_room_for_nevpt2
from nomagic.errors import InputError, warn

#: A sum of determinants, or a dense vector (alpha strings, beta strings).
State = DeterminantWavefunction | Array
States = State | list[State] | tuple[State, ...]
_LONGEST_LISTED = 10**7  # entries of a CI vector that is expanded only to print its largest ones
_NO_HIGHER_DENSITIES = (
    "That is for DMRG solvers. For dynamic correlation use mrpt.NEVPT(mc), nomagic.AC0(mc) or MC-PDFT"
)
_NO_DAVIDSON = "In a small active space, mc.ci.ci_vector() gives the vector that PySCF's own solvers take"
# The rest of the protocol of PySCF's solvers, by what to tell the user.
_REFUSED = {
    _NO_HIGHER_DENSITIES: ("make_rdm4", "_make_dm123"),
    _NO_DAVIDSON: ("eig", "get_init_guess", "make_precond", "pspace", "to_gpu"),
}


class UnsupportedMethod(InputError, NotImplementedError):
    """PySCF asked `FCISolver` for something that it does not offer."""


class _Unadvertised(partial):
    """A method that can be called, and that PySCF's `if getattr(solver, name, None)` passes over."""

    def __bool__(self) -> bool:
        return False


class StateMethods(lib.StreamObject):
    """PySCF's state averages override these with sums over lists, so they call each other through this class."""

    spin: int | None
    orbsym: Array | None
    #: With none, PySCF's NEVPT2 takes the CI vector.
    nevpt_intermediate = None

    def make_rdm1s(self, ci: States, *args: object, **kwargs: object) -> tuple[Array, Array]:
        alpha, beta = ci.rdm1s() if _is_ours(ci) else self._dense("make_rdm1s", _single_state(ci), *args, **kwargs)
        return alpha, beta

    def make_rdm1(self, ci: States, *args: object, **kwargs: object) -> Array:
        return np.add(*StateMethods.make_rdm1s(self, ci, *args, **kwargs))

    def make_rdm12s(self, ci: States, *args: object, **kwargs: object) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        if _is_ours(ci) and _in_normal_order(*args, **kwargs):
            return tuple(ci.rdm1s()), ci.rdm2s()
        return self._dense("make_rdm12s", _single_state(ci), *args, **kwargs)

    def make_rdm12(self, ci: States, *args: object, **kwargs: object) -> tuple[Array, Array]:
        if _is_ours(ci) and _in_normal_order(*args, **kwargs):
            return ci.rdm1s().sum(axis=0), ci.rdm2()
        return self._dense("make_rdm12", _single_state(ci), *args, **kwargs)

    def make_rdm2(self, ci: States, *args: object, **kwargs: object) -> Array:
        owner = type(self) if isinstance(ci, list | tuple) else StateMethods
        return owner.make_rdm12(self, ci, *args, **kwargs)[1]

    def trans_rdm1s(self, bra: State, ket: State, *args: object, **kwargs: object) -> tuple[Array, Array]:
        """dm[p, q] = <bra|q† p|ket>, as in PySCF."""
        if _is_ours(bra) and _is_ours(ket):
            alpha, beta = bra.transition_rdm1s(ket)
            return alpha.T, beta.T
        return self._dense("trans_rdm1s", bra, ket, *args, **kwargs)

    def trans_rdm1(self, bra: State, ket: State, *args: object, **kwargs: object) -> Array:
        return np.add(*StateMethods.trans_rdm1s(self, bra, ket, *args, **kwargs))

    def spin_square(self, ci: States, *args: object, **kwargs: object) -> tuple[float, float]:
        """As in PySCF, unrestricted orbitals count as alike here. `mc.spin_square()` knows their overlaps."""
        if _is_ours(ci) and not ci.shared_basis:
            ci = replace(ci, shared_basis=True)
        value = ci.spin_square() if _is_ours(ci) else self._dense("spin_square", _single_state(ci), *args, **kwargs)[0]
        return value, (4 * value + 1) ** 0.5

    def large_ci(self, ci: States, *args: object, **kwargs: object) -> list[tuple[float, object, object]]:
        """The largest entries of the CI vector, which `mc.analyze()` prints."""
        if _single_state(ci).size > _LONGEST_LISTED:
            warn("the CI vector is too long to list its largest entries")
            return []
        return self._dense("large_ci", ci, *args, **kwargs)

    @property
    def transform_ci_for_orbital_rotation(self) -> Callable[..., State]:
        """A state over the orbitals that are the columns of `u`, from the arguments (ci, norb, nelec, u).

        If PySCF saw this method, it would give it only arrays, and solve afresh for any other state.
        """
        return _Unadvertised(_rotate_state, self)

    def states_transform_ci_for_orbital_rotation(
        self, ci: States, norb: int, nelec: tuple[int, int], u: Array
    ) -> States:
        """PySCF's way to natural orbitals, for a state or a list of them. `orbsym` follows their order."""
        # NEVPT2 starts here, and would write the rotated state into mc.ci before it asks for the CI vector.
        if any(frame.f_globals.get("__name__") == "pyscf.mrpt.nevpt2" for frame, _ in traceback.walk_stack(None)):
            require_room_for_nevpt2(norb, ci.electrons if _is_ours(ci) else nelec, None, "nomagic.AC0(mc)")
        if self.orbsym is not None and len(self.orbsym):
            tags = getattr(self.orbsym, "__dict__", {})
            self.orbsym = lib.tag_array(np.take(self.orbsym, abs(u).argmax(axis=0)), **tags)
        if not isinstance(ci, list | tuple):
            return _rotate_state(self, ci, norb, nelec, u)
        mixed = [solver for solver in getattr(self, "fcisolvers", ()) for _ in range(solver.nroots)]
        solvers = mixed or [self] * len(ci)
        return [_rotate_state(solver, state, norb, nelec, u) for solver, state in zip(solvers, ci, strict=True)]

    # The response of the CI vectors, which gradients of averages, couplings and mc.newton() need, is solved by PySCF
    # with dense vectors.

    def _dense(self, name: str, *args: object, **kwargs: object) -> Any:
        """PySCF's method of that name, with our states expanded."""
        method = getattr(direct_spin1.FCISolver().set(spin=self.spin), name)
        return method(*(np.asarray(value) if _is_ours(value) else value for value in args), **kwargs)

    def contract_2e(self, eri: Array, ci: State, norb: int, nelec: tuple[int, int], *_: object, **__: object) -> Array:
        return self._dense("contract_2e", eri, ci, norb, nelec)

    def contract_ss(self, ci: State, norb: int, nelec: tuple[int, int]) -> Array:
        return self._dense("contract_ss", ci, norb, nelec)

    def trans_rdm12(self, bra: State, ket: State, *args: object, **kwargs: object) -> tuple[Array, Array]:
        return self._dense("trans_rdm12", bra, ket, *args, **kwargs)

    contract_1e = partialmethod(_dense, "contract_1e")
    energy = partialmethod(_dense, "energy")
    gen_linkstr = partialmethod(_dense, "gen_linkstr")
    make_hdiag = partialmethod(_dense, "make_hdiag")
    make_rdm123 = partialmethod(_dense, "make_rdm123")
    make_rdm123s = partialmethod(_dense, "make_rdm123s")
    make_rdm1234 = partialmethod(_dense, "make_rdm1234")
    make_rdm1234s = partialmethod(_dense, "make_rdm1234s")
    trans_rdm12s = partialmethod(_dense, "trans_rdm12s")


def _is_ours(ci: object) -> TypeGuard[DeterminantWavefunction]:
    return isinstance(ci, DeterminantWavefunction)


def _single_state(ci: States | None) -> State:
    if ci is None:
        raise InputError("there is no state yet: run the calculation first")
    if not isinstance(ci, list | tuple):
        return ci
    if len(ci) != 1:
        raise InputError(f"this is for one state, and there are {len(ci)}: give one of them, such as mc.ci[0]")
    return ci[0]


def _in_normal_order(
    norb: object = None, nelec: object = None, link_index: object = None, reorder: object = True
) -> bool:
    """From the arguments of PySCF's `make_rdm12`."""
    return bool(reorder)


def _rotate_state(solver: StateMethods, ci: State, norb: int, nelec: tuple[int, int], u: Array) -> State:
    if not _is_ours(ci):
        return direct_spin1.FCISolver().set(spin=solver.spin).transform_ci_for_orbital_rotation(ci, norb, nelec, u)
    for_alpha, for_beta = (u, u) if np.ndim(u) == 2 else u
    return replace(ci, alpha=for_alpha.T @ ci.alpha, beta=for_beta.T @ ci.beta)


def _refuse(name: str, advice: str, /, *_: object, **__: object) -> NoReturn:
    raise UnsupportedMethod(f"nomagic.FCISolver has no {name}. {advice}")


for _advice, _names in _REFUSED.items():
    for _name in _names:
        setattr(StateMethods, _name, staticmethod(partial(_refuse, _name, _advice)))
