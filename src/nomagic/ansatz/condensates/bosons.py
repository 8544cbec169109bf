"""Identical bosons at fixed particle number, as a system."""

import numpy as np
from numpy.typing import ArrayLike

from nomagic.ansatz.coefficients import HERMITIAN_TOLERANCE, require_hermitian
from nomagic.ansatz.condensates.ansatz import Condensates
from nomagic.ansatz.condensates.terms import TwoBody, boson_terms, two_body_difference
from nomagic.ansatz.condensates.wavefunction import CondensateWavefunction
from nomagic.ansatz.system import Problem, System
from nomagic.ansatz.translations import translation_symmetry
from nomagic.arrays import Array
from nomagic.errors import InputError
from nomagic.solver.settings import Settings, require_integer
from nomagic.solver.symmetry import Symmetry


def boson_needs(size: int, components: int, _: Settings) -> dict[str, float]:
    return {f"use fewer components, or fewer orbitals than {size:,}": 64.0 * (components + 2) * size**2}


class Bosons(System):
    """H = constant + Σ h[p, q] b†_p b_q + ½ Σ (pq|rs) b†_p b†_r b_s b_q, real or complex.

    `two_body` is an (M, M, M, M) array in that (chemists') order, or a dictionary from (p, q, r, s) to the value.
    `complex_components` forces complex orbitals on a real Hamiltonian, which can be more compact.
    """

    has_variance = False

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
        self.terms = terms = boson_terms(one_body, two_body, constant)
        self.most_images = len(terms.one_body)
        require_hermitian("one_body", terms.one_body, terms.one_body.conj().T)
        if two_body_difference(terms, terms.indices[:, [1, 0, 3, 2]], terms.values.conj()) > HERMITIAN_TOLERANCE:
            raise InputError("two_body is not Hermitian: (pq|rs) must be the conjugate of (qp|sr)")
        self._dtype = (
            complex if complex_components or np.iscomplexobj(terms.one_body) or np.iscomplexobj(terms.values) else float
        )

    def ansatz(self) -> Condensates:
        return Condensates(self.terms, self.particles, self._dtype)

    def problem(self) -> Problem:
        terms, size = self.terms, len(self.terms.one_body)
        description = {
            "kind": "bosons",
            "orbitals": size,
            "particles": self.particles,
            "complex": self._dtype is complex,
        }
        arrays = {
            "constant": np.array(terms.constant),
            "one_body": terms.one_body,
            "two_body_indices": terms.indices,
            "two_body": terms.values,
        }
        return Problem(description, {"title": f"{self.particles} bosons in {size} orbitals"}, arrays)

    def memory_needs(self, components: int, settings: Settings) -> dict[str, float]:
        return boson_needs(len(self.terms.one_body), components, settings)

    def wavefunction(self, components: Array, coefficients: Array) -> CondensateWavefunction:
        return CondensateWavefunction(coefficients, components, self.particles)

    def components_of(self, wavefunction: CondensateWavefunction) -> Array:
        if not isinstance(wavefunction, CondensateWavefunction) or wavefunction.components.shape[1] != len(
            self.terms.one_body
        ):
            raise InputError("the starting state is not over the orbitals of these bosons")
        return self._as_components(wavefunction.components, self._dtype)

    def symmetry(self) -> Symmetry:
        terms = self.terms

        def commutes(sites: Array) -> bool:
            same = np.allclose(terms.one_body[np.ix_(sites, sites)], terms.one_body, rtol=1e-13, atol=0)
            return same and two_body_difference(terms, sites[terms.indices], terms.values) < 1e-13

        return translation_symmetry(len(terms.one_body), commutes, lambda sites: sites, real=self._dtype is float)
