"""A Hermitian site operator as a system."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.lattice_symmetry import LatticeSymmetry, SpinZ, find_mirrors
from nomagic.ansatz.products.ansatz import BlockProducts, ProductRows, Products
from nomagic.ansatz.products.blocks import Blocks, choose_blocks
from nomagic.ansatz.products.dense import ProductSpace, count_diagonals
from nomagic.ansatz.products.operator import PAULI, SiteOperator
from nomagic.ansatz.products.parities import find_pauli_parities, letters
from nomagic.ansatz.products.wavefunction import BlockWavefunction, ProductWavefunction
from nomagic.ansatz.sector_labels import split_labels
from nomagic.ansatz.system import Problem, System, Workspace
from nomagic.ansatz.translations import Operation, translation_symmetry
from nomagic.ansatz.wavefunction import LONGEST_VECTOR
from nomagic.errors import InputError
from nomagic.solver.assembly import Assembly
from nomagic.solver.exact.space import DenseCost, DenseSpace, sparse_cost
from nomagic.solver.settings import Settings
from nomagic.solver.symmetry import Symmetry
from nomagic.wording import counted

_MOST_WITH_PARITIES = 16  # operations. Further parities are left to the search for a lower state.


class Sites(System[ProductWavefunction]):
    """Spins, qubits or oscillators, with product states for components. `block` is as for `choose_blocks`."""

    def __init__(self, operator: SiteOperator, block: object = None) -> None:
        self._operator, self._dimensions, self.model = operator, operator.dimensions, operator.model
        self._blocks = Blocks.single(operator.dimensions)
        if block is not None:
            self._blocks = choose_blocks(block, operator.dimensions, operator.sum, operator.width)
        self.has_mean_field, self.is_real = not self._blocks.is_merged, operator.dtype is float
        term = operator.sum.non_hermitian_term(operator.dimensions)
        if term is not None:
            where = f"the term on sites {', '.join(str(site) for site, _ in term[:8])}" if term else "the constant"
            raise InputError(f"the operator is not Hermitian: nothing matches the adjoint of {where}")

    @cached_property
    def _ansatz(self) -> ProductRows:
        if self._blocks.is_merged:
            return BlockProducts(self._operator.sum, self._blocks, self._operator.dtype)
        return Products(self._operator.sum, self._dimensions, self._operator.dtype)

    def ansatz(self) -> Assembly:
        return Assembly.of(self._ansatz)

    @property
    def most_images(self) -> int:  # type: ignore[override]
        return max(2 * len(self._shifts), _MOST_WITH_PARITIES) * min(2 ** len(self._mirrors), 8)

    def problem(self) -> Problem:
        terms = self._operator.sum
        description = {"kind": "sites", "sites": len(self._dimensions), "complex": self._operator.dtype is complex}
        used = sorted({index for factors in terms.terms for _, index in factors})
        numbers = {index: number for number, index in enumerate(used)}
        factors = [(term, site, numbers[index]) for term, entries in enumerate(terms.terms) for site, index in entries]
        matrices = [np.zeros(0, dtype=complex), *(terms.matrices[index].ravel() for index in used)]
        arrays = {
            "dimensions": self._dimensions,
            "term_coefficients": np.array(list(terms.terms.values()), dtype=complex),
            "factors": np.array(factors, dtype=int).reshape(-1, 3),
            "matrices": np.concatenate(matrices),
        }
        title = f"{counted(len(self._dimensions), 'site')}, {counted(len(terms.terms), 'term')}"
        if not self._blocks.is_merged:
            return Problem(description, {"title": title}, arrays)
        groups = [group.tolist() for group in self._blocks.groups]
        notes = {"title": f"{title}, {counted(len(groups), 'block')}", "blocks": groups}
        return Problem(description | {"blocks": self._blocks.labels.tolist()}, notes, arrays)

    def memory_needs(self, components: int, settings: Settings) -> dict[str, float]:
        sizes, merged = self._blocks.sizes, self._blocks.is_merged
        numbers = 40 * int(sizes.sum()) + 4 * int((sizes**2).sum()) * (not merged)
        return {f"use fewer components or {'smaller blocks' if merged else 'sites'}": 16.0 * components * numbers}

    def wavefunction(self, components: Array, coefficients: Array) -> ProductWavefunction:
        if self._blocks.is_merged:
            return BlockWavefunction(coefficients, components, self._dimensions, self._blocks.labels)
        return ProductWavefunction(coefficients, components, self._dimensions)

    def components_of(self, wavefunction: ProductWavefunction) -> Array:
        is_product = isinstance(wavefunction, ProductWavefunction)
        if not is_product or not np.array_equal(wavefunction.dimensions, self._dimensions):
            raise InputError("the starting state is not over the sites of this operator")
        rows = wavefunction.rows_in(self._blocks)
        has_complex_images = np.iscomplexobj(rows) and not rows[0].imag.any()
        return rows if has_complex_images else self._as_components(rows, self._operator.dtype)

    def workspace(self, settings: Settings, start: ProductWavefunction | None) -> Workspace[ProductWavefunction]:
        if not settings.project:
            return Workspace(self, None)
        evident = self.symmetry(settings.sector or "")
        workspace = Workspace(self, self._with_pauli_parities(evident))
        workspace.evident_symmetry = evident
        return workspace

    def dense_cost(self, multiplicities: Sequence[int | None], states: int) -> DenseCost | None:
        if (size := math.prod(self._dimensions.tolist())) > LONGEST_VECTOR:
            return None
        return sparse_cost(size, size * count_diagonals(self._operator.sum), states)

    def dense_space(self, settings: Settings) -> tuple[Workspace[ProductWavefunction], DenseSpace]:
        return self.workspace(settings, None), ProductSpace(self._operator.sum, self._blocks, self._operator.dtype)

    def symmetry(self, sector: str = "") -> LatticeSymmetry:
        """Spin flip is left out if the `sector` has an S_z that it would change."""
        terms, columns, levels = self._operator.sum, self._blocks.columns, self._blocks.level_sums()
        coarse, flipped = self._shifts, terms.commutes_with(local=lambda matrix: matrix[::-1, ::-1])
        spins = [label for label in split_labels(sector)[1] if label.startswith("sz")]
        if any(label not in ("sz=0", "sz=even", "sz=odd") and "+-" not in label for label in spins):
            flipped = False
        elif flipped:
            coarse = coarse.with_parity("spin flip", np.concatenate([block[::-1] for block in columns]))
        elif terms.commutes_with(local=lambda matrix: matrix * (-1.0) ** np.add.outer(*[range(len(matrix))] * 2)):
            coarse = coarse.with_parity("level parity", np.concatenate(columns), (-1.0) ** levels)
        spin_z = SpinZ(levels, int((self._dimensions - 1).sum()), flipped) if self._conserves_sz() else None
        return LatticeSymmetry.of(coarse, self._mirrors, spin_z)

    def _with_pauli_parities(self, evident: LatticeSymmetry) -> LatticeSymmetry:
        """Those that commute with the translations, the spin flip and S_z. Reflections that would change one go."""
        count, most = len(self._dimensions), (_MOST_WITH_PARITIES // len(evident)).bit_length() - 1
        if most < 1 or (self._dimensions != 2).any():
            return evident
        all_x, all_z = np.outer([1, 0], np.ones(count, dtype=int)), np.outer([0, 1], np.ones(count, dtype=int))
        known = [all_x] * ("spin flip" in evident.name)
        known += [all_z] * ("level parity" in evident.name or evident.spin_z is not None)
        shifts = translation_symmetry(count, self._site_action, real=False).sources
        terms, only_z = self._operator.sum, evident.spin_z is not None
        strings = find_pauli_parities(terms, count, most, known, shifts, real=self.is_real, only_z=only_z)
        coarse: Symmetry = evident
        for number, string in enumerate(strings, 1):
            factors = letters(string)
            # iY is real, and the phase that it lacks goes into the weights.
            phase = (1, -1j, -1, 1j)[list(factors.values()).count("Y") % 4]
            matrices = {site: (1j * PAULI[name]).real if name == "Y" else PAULI[name] for site, name in factors.items()}
            name = " ".join(f"{name}{site}" for site, name in factors.items())
            name = f"P{number} = {name if len(factors) <= 12 else name[:30].rpartition(' ')[0] + ' ...'}"
            parities = {f"P{number}=+": phase, f"P{number}=-": -phase}
            coarse = coarse.with_parity(name, *self._blocks.as_permutation(matrices), parities)
        moved = find_mirrors(count, self._site_action, self._operator.width)
        mirrors = {
            name: mirror
            for name, mirror in self._mirrors.items()
            if name in moved and all(np.array_equal(string[:, moved[name].sources], string) for string in strings)
        }
        return LatticeSymmetry.of(coarse, mirrors, evident.spin_z) if strings else evident

    def _site_action(self, sites: Array) -> Operation | None:
        """As `_action`, but on the sites in place of a component's numbers."""
        return self._action(sites) and Operation(sites, np.ones(len(sites)))

    @cached_property
    def _shifts(self) -> Symmetry:
        return translation_symmetry(len(self._dimensions), self._action, self.is_real)

    @cached_property
    def _mirrors(self) -> dict[str, Operation]:
        return find_mirrors(len(self._dimensions), self._action, self._operator.width)

    def _action(self, sites: Array) -> Operation | None:
        if not np.array_equal(self._dimensions[sites], self._dimensions):
            return None
        sources = self._blocks.sources(sites) if self._operator.sum.commutes_with(sites) else None
        return None if sources is None else Operation(sources, np.ones(len(sources)))

    def _conserves_sz(self) -> bool:
        """Terms such as XX and YY do so only together. So <H> is compared in a random state rotated about z."""
        terms, rng, energies = self._operator.sum, np.random.default_rng(0), []
        sites = [rng.normal(size=size) + 1j * rng.normal(size=size) for size in map(int, self._dimensions)]
        for angle in (0.0, 0.7, 1.9):
            vectors = [site * np.exp(1j * angle * np.arange(len(site))) / np.linalg.norm(site) for site in sites]
            factors = {factor for term in terms.terms for factor in term}
            means = {(site, at): np.vdot(vectors[site], terms.matrices[at] @ vectors[site]) for site, at in factors}
            energies.append(
                math.fsum((value * math.prod(map(means.__getitem__, term))).real for term, value in terms.terms.items())
            )
        return self._dimensions.max() > 1 and np.ptp(energies) <= 2e-14 * sum(map(abs, terms.terms.values()))
