"""Identical bosons at fixed particle number, as a system."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from nomagic.aliases import Array
from nomagic.ansatz.arithmetic import Arithmetic
from nomagic.ansatz.coefficients import HERMITIAN_TOLERANCE, require_hermitian
from nomagic.ansatz.condensates.ansatz import Condensates
from nomagic.ansatz.condensates.dense import FockSpace
from nomagic.ansatz.condensates.terms import TwoBody, merge_terms, parse_terms, two_body_difference
from nomagic.ansatz.condensates.wavefunction import CondensateWavefunction
from nomagic.ansatz.lattice_symmetry import LatticeSymmetry, find_mirrors
from nomagic.ansatz.system import Problem, System, Workspace
from nomagic.ansatz.translations import Operation, translation_symmetry
from nomagic.ansatz.wavefunction import LONGEST_VECTOR
from nomagic.errors import InputError
from nomagic.solver.assembly import Assembly
from nomagic.solver.exact.space import DenseCost, DenseSpace, sparse_cost
from nomagic.solver.settings import Settings, require_integer
from nomagic.solver.symmetry import Symmetry
from nomagic.wording import counted

_LARGEST_EXPONENT = 1000  # of a multinomial coefficient, whose root must be a floating-point number


def boson_needs(size: int, components: int, _: Settings) -> dict[str, float]:
    return {f"use fewer components, or fewer orbitals than {size:,}": 64.0 * (components + 2) * size**2}


class Bosons(System[CondensateWavefunction], Arithmetic):
    """H = constant + Σ h[p, q] b†_p b_q + ½ Σ (pq|rs) b†_p b†_r b_s b_q, real or complex.

    `one_body` is (M, M). `two_body` is (M, M, M, M) in that (chemists') order, or a dictionary from (p, q, r, s) to the
    value. `complex_components` forces complex orbitals on a real Hamiltonian, which can be more compact.
    """

    def __init__(
        self,
        one_body: ArrayLike,
        two_body: TwoBody,
        particles: int,
        constant: float = 0.0,
        *,
        complex_components: bool = False,
    ) -> None:
        require_integer("the number of particles", particles, 1)
        self.particles = int(particles)
        self.terms = terms = parse_terms(one_body, two_body, constant)
        self.most_images = 8 * len(terms.one_body)
        require_hermitian("one_body", terms.one_body, terms.one_body.conj().T)
        if two_body_difference(terms, terms.indices[:, [1, 0, 3, 2]], terms.values.conj()) > HERMITIAN_TOLERANCE:
            raise InputError("two_body is not Hermitian: (pq|rs) must be the conjugate of (qp|sr)")
        is_complex = complex_components or np.iscomplexobj(terms.one_body) or np.iscomplexobj(terms.values)
        self._dtype = complex if is_complex else float

    def __repr__(self) -> str:
        return f"<Bosons: {self.problem().with_model(self.model).notes['title']}>"

    def ansatz(self) -> Assembly:
        return Assembly.of(Condensates(self.terms, self.particles, self._dtype))

    def problem(self) -> Problem:
        terms, size, is_complex = self.terms, len(self.terms.one_body), self._dtype is complex
        description = {"kind": "bosons", "orbitals": size, "particles": self.particles, "complex": is_complex}
        arrays = {
            "constant": np.array(terms.constant),
            "one_body": terms.one_body,
            "two_body_indices": terms.indices,
            "two_body": terms.values,
        }
        title = f"{counted(self.particles, 'boson')} in {counted(size, 'orbital')}"
        return Problem(description, {"title": title}, arrays)

    def memory_needs(self, components: int, settings: Settings) -> dict[str, float]:
        return boson_needs(len(self.terms.one_body), components, settings)

    def wavefunction(self, components: Array, coefficients: Array) -> CondensateWavefunction:
        return CondensateWavefunction(coefficients, components, self.particles)

    def components_of(self, wavefunction: CondensateWavefunction) -> Array:
        size = len(self.terms.one_body)
        if not isinstance(wavefunction, CondensateWavefunction) or wavefunction.components.shape[1] != size:
            raise InputError("the starting state is not over the orbitals of these bosons")
        return self._as_components(wavefunction.components, self._dtype)

    def dense_cost(self, multiplicities: Sequence[int | None], states: int) -> DenseCost | None:
        orbitals = len(self.terms.one_body)
        if self.particles * math.log(orbitals) > _LARGEST_EXPONENT:
            return None
        if orbitals * (size := math.comb(orbitals + self.particles - 1, self.particles)) > LONGEST_VECTOR:
            return None
        return sparse_cost(size, size * (len(np.argwhere(self.terms.one_body)) + len(self.terms.values)), states)

    def dense_space(self, settings: Settings) -> tuple[Workspace[CondensateWavefunction], DenseSpace]:
        return self.workspace(settings, None), FockSpace(self.terms, self.particles)

    def symmetry(self) -> Symmetry:
        terms, size = self.terms, len(self.terms.one_body)

        def action(sites: Array) -> Operation | None:
            same = np.allclose(terms.one_body[np.ix_(sites, sites)], terms.one_body, rtol=1e-13, atol=0)
            same = same and two_body_difference(terms, sites[terms.indices], terms.values) < 1e-13
            return Operation(sites, np.ones(size)) if same else None

        shifts = translation_symmetry(size, action, real=self._dtype is float)
        return LatticeSymmetry.of(shifts, find_mirrors(size, action))

    def _combine(self, weight: float, other: "Bosons | None", constant: float) -> "Bosons":
        one_body, indices, values = weight * self.terms.one_body, self.terms.indices, weight * self.terms.values
        if other is not None:
            if (other.particles, other.terms.one_body.shape) != (self.particles, one_body.shape):
                raise InputError("only Hamiltonians of the same orbitals and number of bosons can be added")
            one_body, constant = one_body + other.terms.one_body, constant + other.terms.constant
            indices, values = merge_terms(np.vstack([indices, other.terms.indices]), np.r_[values, other.terms.values])
        two_body = dict(zip(map(tuple, indices.tolist()), values, strict=True))
        is_complex = complex in (self._dtype, (other or self)._dtype)
        constant += weight * self.terms.constant
        return Bosons(one_body, two_body, self.particles, constant, complex_components=is_complex)
