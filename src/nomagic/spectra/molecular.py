"""What only a molecule's states have: images under its whole point group, term symbols and transition dipoles."""

from collections.abc import Callable
from functools import partial

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.determinants.exact.strings import build_transformation
from nomagic.chemistry.active.densities import transform_orbitals
from nomagic.chemistry.symmetry.operations import ao_matrix, find_symmetry
from nomagic.chemistry.symmetry.terms import Character, Term, assign_term
from nomagic.chemistry.system import Molecule
from nomagic.results.state import Result
from nomagic.solver.excited.roots import Root
from nomagic.solver.run import Notes
from nomagic.spectra.sectors import Operation, SpinSector

_BROKEN = 1e-2  # hartree, in the one-electron integrals. A frozen core can be a little less symmetric than the nuclei.


class MolecularSymmetry:
    """The whole point group of a molecule, as it acts on the molecule's states."""

    def __init__(self, system: Molecule) -> None:
        self._system, self._symmetry = system, find_symmetry(system.molecule)
        self._matrices: dict[bytes, Array] = {}
        self._on_strings: dict[tuple[bytes, tuple[int, int]], Callable[[Array], Array]] = {}
        self._is_symmetric = all(map(self._keeps_the_hamiltonian, self._symmetry.operations))

    def fourfold_operations(self) -> list[Operation]:
        """The operations C4 and S4. They take sectors of the abelian group onto others, as in a Π or a P level."""
        is_fourfold = abs(np.trace(self._symmetry.operations, axis1=1, axis2=2) ** 2 - 1) < 0.05
        squares = np.trace(self._symmetry.operations @ self._symmetry.operations, axis1=1, axis2=2)
        return list(map(self._on_states, self._symmetry.operations[is_fourfold & (squares < 0) & self._is_symmetric]))

    def term(self, sector: SpinSector, root: Root) -> Term:
        """The root's irrep in the whole group, from its characters <Ψ|g|Ψ>; or else its abelian sector."""
        bras = sector.block.ansatz.bras(root.components)

        def character(operation: Array) -> float:
            overlaps = bras.elements(sector.apply_operation(root.components, self._on_states(operation))).overlap
            return float(root.coefficients @ overlaps @ root.coefficients)

        return self._assign(sector.notes, character)

    def exact_term(self, result: Result) -> Term:
        """The same from a result's CI vector."""
        if not result.exact_states:
            return Term(result.notes.sector or "")
        state = result.exact_states[0].with_highest_sz()
        active = state.space.active[0]

        def character(operation: Array) -> float:
            if (key := (operation.tobytes(), state.active_electrons)) not in self._on_strings:
                matrix = (active.T @ state.metric @ self._matrix(operation) @ active).T
                self._on_strings[key] = build_transformation(matrix, state.active_electrons)
            return float(np.vdot(state.vector, self._on_strings[key](state.vector)))

        return self._assign(result.notes, character)

    def _assign(self, notes: Notes, character: Character) -> Term:
        is_whole = self._is_symmetric and not (notes.symmetry or "").startswith("part")
        return (assign_term(self._symmetry, character) if is_whole else None) or Term(notes.sector or "")

    def _on_states(self, operation: Array) -> Operation:
        return partial(transform_orbitals, matrix=self._matrix(operation))

    def _matrix(self, operation: Array) -> Array:
        """Every state asks for the same ones."""
        if (key := operation.tobytes()) not in self._matrices:
            self._matrices[key] = ao_matrix(self._system.molecule, self._symmetry, operation)
        return self._matrices[key]

    def _keeps_the_hamiltonian(self, operation: Array) -> bool:
        space, one_body = self._system.space, self._system.integrals.one_body[0]
        matrix = space.active[0].T @ space.metric @ self._matrix(operation) @ space.active[0]
        return bool(abs(matrix.T @ one_body @ matrix - one_body).max() < _BROKEN)
