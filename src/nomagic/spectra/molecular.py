"""What only a molecule's states have: images under its whole point group, term symbols and transition dipoles."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from nomagic.arrays import Array
from nomagic.chemistry.symmetry.operations import on_functions, shape_of
from nomagic.chemistry.symmetry.terms import Term, term_of
from nomagic.chemistry.system import Molecule
from nomagic.solver.excited.roots import Root
from nomagic.spectra.sectors import SpinSector, Turn

_BROKEN = 1e-2  # hartree, in the one-electron integrals. A frozen core can be a little less symmetric than the nuclei.


class Framework:
    def __init__(self, system: Molecule) -> None:
        self._system, self._shape = system, shape_of(system.molecule)
        self._matrices: dict[bytes, Array] = {}
        self._is_symmetric = all(map(self._keeps_the_hamiltonian, self._shape.operations))

    def quarter_turns(self) -> list[Turn]:
        """They take sectors of the abelian group onto others, as in a Π or a P level."""
        is_quarter = abs(np.trace(self._shape.operations, axis1=1, axis2=2) ** 2 - 1) < 0.05
        squares = np.trace(self._shape.operations @ self._shape.operations, axis1=1, axis2=2)
        return [self._turn(own) for own in self._shape.operations[is_quarter & (squares < 0) & self._is_symmetric]]

    def term(self, place: SpinSector, root: Root) -> Term:
        bras = place.block.ansatz.bras(root.components)

        def character(operation: Array) -> float:
            overlaps = bras.elements(place.turned(root.components, self._turn(operation))).overlap
            return float(root.coefficients @ overlaps @ root.coefficients)

        is_whole = self._is_symmetric and not (place.notes.symmetry or "").startswith("part")
        return (term_of(self._shape, character) if is_whole else None) or Term(place.sector)

    def _turn(self, operation: Array) -> Turn:
        return partial(_turned, self._matrix(operation))

    def _matrix(self, operation: Array) -> Array:
        """Every state asks for the same ones."""
        if (key := operation.tobytes()) not in self._matrices:
            self._matrices[key] = on_functions(self._system.molecule, self._shape, operation)
        return self._matrices[key]

    def _keeps_the_hamiltonian(self, operation: Array) -> bool:
        space, one_body = self._system.space, self._system.integrals.one_body[0]
        turn = space.active[0].T @ space.metric @ self._matrix(operation) @ space.active[0]
        return bool(abs(turn.T @ one_body @ turn - one_body).max() < _BROKEN)


def _turned(matrix: Array, state: Any) -> Any:
    return replace(state, alpha=matrix @ state.alpha, beta=matrix @ state.beta)
