"""A sum of Slater determinants, and what can be computed from it without the Hamiltonian."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from nomagic.aliases import Array
from nomagic.ansatz.coefficients import finite_array
from nomagic.ansatz.determinants.kernels.choice import spin_square_kernel
from nomagic.ansatz.determinants.kernels.elements import DeterminantBras
from nomagic.ansatz.determinants.spin.rotations import SpinPart, SpinRotations, most_unpaired
from nomagic.ansatz.determinants.wavefunction import ci_vectors, density
from nomagic.ansatz.determinants.wavefunction.density import find_shared_core
from nomagic.ansatz.determinants.wavefunction.orbit import Orbit
from nomagic.ansatz.wavefunction import Wavefunction, as_number
from nomagic.errors import InputError
from nomagic.linalg import orthogonaliser
from nomagic.runtime.threads import using_threads

#: Orbitals as columns over the state's basis: one matrix for both spins, or a pair.
Orbitals = Array | tuple[Array, Array]


class _Split(NamedTuple):
    """Two states without the core that they share."""

    core: Array  # (frozen, M)
    span: Array  # (left, M): the basis of `bra` and `ket`
    bra: "DeterminantWavefunction"
    ket: "DeterminantWavefunction"


@dataclass(frozen=True, eq=False, repr=False)
class DeterminantWavefunction(Wavefunction):
    """Ψ = Σ_k coefficients[k] det(alpha[k]) det(beta[k]).

    `alpha` (N, M, n_α) and `beta` (N, M, n_β) hold orthonormal orbitals as columns, frozen ones included, over a basis
    whose overlap matrix is `metric`: the AOs of a molecule, or the orbitals of given integrals.
    """

    kind = "determinants"
    alpha: Array
    beta: Array
    metric: Array
    #: False for unrestricted integrals, which do not say how the alpha basis overlaps the beta basis.
    shared_basis: bool = True

    @property
    def electrons(self) -> tuple[int, int]:
        """(n_α, n_β) of the state."""
        return self._counts

    def rdm1s(self, orbitals: Orbitals | None = None) -> Array:
        """(2, M, M): <a†_p a_q> for alpha and for beta, over the state's basis or over `orbitals`."""
        pairs = zip(self._bases(orbitals), self._one_particle[0], strict=True)
        return np.array([basis.T @ (matrix + matrix.T) @ basis / 2 for basis, matrix in pairs])

    def rdm2s(self, orbitals: Orbitals | None = None) -> tuple[Array, Array, Array]:
        """Γ[p, q, r, s] = <a†_p a†_r a_s a_q> for αα, αβ and ββ, over the state's basis or over `orbitals`."""
        return density.two_particle(self._rows, self.electrons[0], self.coefficients, self._bases(orbitals), len(self))

    def rdm2(self, orbitals: Array | None = None) -> Array:
        """(M, M, M, M): `rdm2s` summed over the spins, as PySCF's `make_rdm2` gives it."""
        return self._spin_summed_pairs(self._bases(orbitals), len(self))

    def symmetric_rdm2(self, independent: int) -> Array:
        """For a projected state: a quicker tensor, whose totally symmetric part is `rdm2`."""
        return self._spin_summed_pairs(self._bases(None), independent)

    def _spin_summed_pairs(self, bases: tuple[Array, Array], independent: int) -> Array:
        blocks = density.two_particle(self._rows, self.electrons[0], self.coefficients, bases, independent)
        return blocks[0] + blocks[1] + blocks[1].transpose(2, 3, 0, 1) + blocks[2]

    def expectation(self, one_body: ArrayLike, two_body: ArrayLike | None = None) -> float | complex:
        """Σ h[p, q] <a†_p a_q> + ½ Σ (pq|rs) <a†_p a†_r a_s a_q>, from integrals over the state's basis.

        `one_body` is (M, M) or (2, M, M), and `two_body` is (M, M, M, M) or (3, M, M, M, M), for αα, αβ and ββ.
        """
        h, pair = finite_array("one_body", one_body), self.metric.shape
        g = None if two_body is None else finite_array("two_body", two_body)
        if h.shape not in (pair, (2, *pair)) or (g is not None and g.shape not in (pair * 2, (3, *pair * 2))):
            raise InputError(f"the operator's arrays are not over the state's {pair[0]} basis functions")
        total = (h * self.rdm1s()).sum()
        if g is not None and g.ndim == 4:
            total += (g * self.rdm2()).sum() / 2
        elif g is not None:
            total += sum(s * (t * block).sum() for s, t, block in zip((0.5, 1, 0.5), g, self.rdm2s(), strict=True))
        return as_number(total)

    def spin_square(self) -> float:
        """<S²>, in units of ħ²: S(S + 1) for a pure spin."""
        self._require_shared_basis("<S²>")
        return max(self._one_particle[1], 0.0)

    def correlations(self, kind: str = "spin") -> Array:
        """(M, M): <S_i · S_j> for "spin" or <n_i n_j> for "density", between the sites of an orthonormal basis."""
        if kind not in ("spin", "density"):
            raise InputError(f"unknown correlation {kind!r}: choose spin or density")
        self._require_shared_basis("correlations")
        if not np.array_equal(self.metric, np.eye(len(self.metric))):
            raise InputError("correlations need sites or given integrals: for a molecule, use rdm2 in local orbitals")
        (direct, exchange), filled = self._site_pairs, np.diag(self.rdm1s().sum(axis=0).diagonal())
        return direct + filled if kind == "density" else (3 * filled - direct - 2 * exchange) / 4

    def natural_orbitals(self) -> tuple[Array, Array]:
        """Occupations (M,) from 2 down to 0, and the orbitals as columns over the state's basis."""
        self._require_shared_basis("natural orbitals")
        total = self._one_particle[0].sum(axis=0)
        occupations, vectors = np.linalg.eigh((total + total.T) / 2)
        return occupations[::-1].clip(0, 2), self._orthonormal @ vectors[:, ::-1]

    def transition_rdm1s(self, other: "DeterminantWavefunction") -> Array:
        """(2, M, M): <self|a†_p a_q|other> over the state's basis."""
        return self._orthonormal @ self._between(other)[0] @ self._orthonormal.T

    def overlap(self, other: "DeterminantWavefunction") -> float:
        """<self|other>, for two states over the same basis."""
        if split := self._split_off_core(other):
            return split.bra.overlap(split.ket)
        rotations, kernel = self._rotations_to(other), spin_square_kernel(self._rows.shape[2], self._counts)
        with using_threads():
            bras = DeterminantBras(kernel, self._rows)
            elements = bras.elements(
                self._rows_of(other), ket_rotations=rotations.ket_rotations() if rotations else None
            )
        weights = rotations.wigner_eckart_factors(np.array(1.0), self._two_sz) if rotations else np.ones(1)
        return float(self.coefficients @ elements.overlap @ np.kron(weights, other.coefficients))

    def ci_vector(self, orbitals: Orbitals | None = None) -> Array:
        """PySCF's CI matrix (alpha strings, beta strings) over `orbitals`. An orthonormal basis needs none.

        `orbitals` may leave out a core that every determinant fills. The matrix is then that of the active space.
        """
        return self._expand(orbitals)[0]

    # PySCF stores a CI vector, and solves for its response, as an array.

    ndim: ClassVar[int] = 2

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return self.ci_vector().astype(dtype or float)

    def ravel(self) -> Array:
        return self.ci_vector().ravel()

    def __rmul__(self, factor: float) -> Array:
        return factor * self.ci_vector()

    def __getitem__(self, strings: tuple[Array | int | slice, ...]) -> Array:
        if not isinstance(strings, tuple):
            raise InputError(
                "a wavefunction is neither a list of states nor an array. Where PySCF needs one, as in its own solver "
                "and the gradient of MC-PDFT, give it the CI vector: mc.ci = mc.ci.ci_vector()"
            )
        return self._indexed[strings]

    @cached_property
    def _indexed(self) -> Array:
        return np.ascontiguousarray(self.ci_vector())

    @property
    def ctypes(self) -> object:
        """That of `ci_vector()`, which PySCF's NEVPT2 hands to its compiled code."""
        return self._indexed.ctypes

    def reshape(self, *shape: int) -> Array:
        return self.ci_vector().reshape(*shape)

    @property
    def shape(self) -> tuple[int, int]:
        """That of `ci_vector()`."""
        return math.comb(len(self.metric), self.electrons[0]), math.comb(len(self.metric), self.electrons[1])

    @property
    def size(self) -> int:
        """The number of entries of `ci_vector()`."""
        return math.prod(self.shape)

    def copy(self) -> Self:
        """The state itself, which is real and cannot change."""
        return self

    conj = copy

    def keep_orbit(self, orbit: Orbit, orbitals: Array | None = None) -> None:
        """`orbitals` are its sites as columns, if those are not the state's basis."""
        if orbitals is not None:
            orbit = orbit._replace(orbitals=self._bases(orbitals)[0])
        self.__dict__["_orbit"] = orbit

    def shortcuts(self) -> dict[str, Array]:
        orbit = self._orbit
        is_kept = len(orbit.operations) > 1 and orbit.orbitals is None
        return {"orbit_bras": orbit.bras, "orbit_operations": orbit.operations} if is_kept else {}

    def take_shortcuts(self, datasets: dict[str, Array]) -> None:
        if "orbit_bras" in datasets:
            self.keep_orbit(Orbit(datasets["orbit_bras"], datasets["orbit_operations"]))

    @cached_property
    def _orbit(self) -> Orbit:
        return Orbit.whole(len(self), self._orthonormal.shape[1])

    @cached_property
    def _site_pairs(self) -> Array:
        rotations = self._rotations_to(self)
        orbit = self._orbit if self._orbit.orbitals is None else Orbit.whole(len(self), len(self.metric))
        action = (rotations.action, rotations.weights) if rotations else (np.eye(2)[None], np.ones(1))
        weights = self.coefficients[orbit.bras], self.coefficients
        pairs = density.site_pairs(self._rows[orbit.bras], self._rows, self._counts[0], weights, *action)
        return orbit.sum_images(pairs + pairs.mT, signed=False) / 2

    def _expand(self, orbitals: Orbitals | None) -> tuple[Array, tuple[int, int]]:
        """The CI matrix of the plain sum, and its numbers of electrons."""
        if orbitals is None and not np.allclose(self.metric, np.eye(len(self.metric))):
            raise InputError("a CI vector needs orthonormal orbitals: pass mf.mo_coeff, for example")
        bases, size = self._bases(orbitals), self._rows.shape[2]
        densities = np.zeros((2, size, size)) if bases[0].shape[1] == size else self._one_particle[0]
        spins = zip(np.split(self._rows, self._counts[:1], axis=1), bases, densities, strict=True)
        (alpha, of_alpha), (beta, of_beta) = (ci_vectors.remove_core(*spin) for spin in spins)
        vector = ci_vectors.expand(self.coefficients * of_alpha * of_beta, alpha, beta)
        return vector, (alpha.shape[1], beta.shape[1])

    @property
    def _counts(self) -> tuple[int, int]:
        """(n_α, n_β) of each determinant."""
        return self.alpha.shape[2], self.beta.shape[2]

    @property
    def _two_sz(self) -> int:
        return self.electrons[0] - self.electrons[1]

    @property
    def _spin_part(self) -> SpinPart:
        most = most_unpaired(self._rows.shape[2], sum(self._counts))
        return SpinPart(self._counts, range(abs(self._two_sz) + 1, most + 2, 2))

    def _rotations_to(self, other: "DeterminantWavefunction") -> SpinRotations | None:
        """What elements with `other` need, if either state is projected on a spin."""
        self._require_like(other)
        plain = type(self) is type(other) is DeterminantWavefunction
        return None if plain else SpinRotations(self._rows.shape[2], self._spin_part, other._spin_part)

    def _between(self, other: "DeterminantWavefunction", bras: Array | slice = slice(None)) -> tuple[Array, float]:
        """<self|a†_p a_q|other> for each spin, over the orthonormal basis, and <self|S²|other>; or some bras' share."""
        if split := self._split_off_core(other):
            densities, spin_square = split.bra._between(split.ket, bras)
            overlap = np.trace(densities.sum(axis=0)) / sum(split.bra.electrons)
            return split.span.T @ densities @ split.span + overlap * split.core.T @ split.core, spin_square
        rotations = self._rotations_to(other)
        states = self._rows[bras], self._rows_of(other), self._counts[0], (self.coefficients[bras], other.coefficients)
        with using_threads():
            if rotations is None:
                densities, by_rotation = density.one_particle(*states)
                return densities, float(by_rotation[0])
            charge, spin = (rotations.wigner_eckart_factors(np.diag([1.0, sign]), self._two_sz) for sign in (1, -1))
            total, by_rotation = density.one_particle(*states, rotations.ket_rotations(charge))
            net = (
                density.one_particle(*states, rotations.ket_rotations(spin))[0]
                if abs(spin).max() > 1e-13
                else 0 * total
            )
        densities = np.array([(total + sign * net).sum(axis=0) / 2 for sign in (1, -1)])
        return densities, float(by_rotation @ rotations.wigner_eckart_factors(np.array(1.0), self._two_sz))

    def _split_off_core(self, other: "DeterminantWavefunction") -> _Split | None:
        self._require_like(other)
        if not self.shared_basis or other._counts != self._counts:
            return None
        bras, kets, alpha = self._rows, self._rows if other is self else self._rows_of(other), self._counts[0]
        if (shared := find_shared_core(bras, kets, alpha)) is None:
            return None
        (core, span), states = shared, []
        for state, rows in ((self, bras), (other, kets)):
            up, down = span @ rows[:, len(core) : alpha].mT, span @ rows[:, alpha + len(core) :].mT
            states.append(replace(state, alpha=up, beta=down, metric=np.eye(len(span))))
        return _Split(core, span, *states)

    def _require_like(self, other: "DeterminantWavefunction") -> None:
        like = isinstance(other, DeterminantWavefunction) and other.metric.shape == self.metric.shape
        if not like or other.electrons != self.electrons:
            raise InputError("the two states do not belong to the same space")

    def _require_shared_basis(self, quantity: str) -> None:
        if not self.shared_basis:
            raise InputError(
                f"{quantity} cannot be had from unrestricted integrals: the alpha-beta overlaps are unknown"
            )

    @cached_property
    def _orthonormal(self) -> Array:
        return orthonormal_basis(self.metric)

    def _rows_of(self, state: "DeterminantWavefunction") -> Array:
        if not np.allclose(state.metric, self.metric, atol=1e-8):
            raise InputError("the two states are over different bases")
        return np.concatenate([state.alpha, state.beta], axis=2).swapaxes(1, 2) @ (self.metric @ self._orthonormal)

    @cached_property
    def _rows(self) -> Array:
        return self._rows_of(self)

    @cached_property
    def _one_particle(self) -> tuple[Array, float]:
        densities, spin_square = self._between(self, self._orbit.bras)
        return self._orbit.sum_images(densities, signed=True), spin_square * len(self._orbit.operations)

    def _bases(self, orbitals: Orbitals | None) -> tuple[Array, Array]:
        """For each spin, the matrix that takes an index from the orthonormal basis to the `orbitals`."""
        if orbitals is None:
            return self._orthonormal.T, self._orthonormal.T
        alpha, beta = (orbitals, orbitals) if np.ndim(orbitals[0]) == 1 else orbitals
        return self._orthonormal.T @ self.metric @ alpha, self._orthonormal.T @ self.metric @ beta


def orthonormal_basis(metric: Array) -> Array:
    """X with Xᵀ metric X = 1, by canonical orthogonalisation. Linearly dependent combinations are left out."""
    return identity if np.array_equal(metric, identity := np.eye(len(metric))) else orthogonaliser(metric, 1e-11)
