"""The whole point group of a molecule: its operations in space, and what they do to the orbitals."""

from functools import cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from nomagic.aliases import Array

if TYPE_CHECKING:
    from pyscf import gto

_NEAR = 4e-3  # bohr: the same as the loosest for the abelian group, with room for the error of an operation itself


class SpatialSymmetry(NamedTuple):
    #: (G, 3, 3), about the centre. For a line or a point they are only some of the operations.
    operations: Array
    #: (atoms, 3): from that centre, in bohr.
    positions: Array
    #: The direction of a linear molecule.
    axis: Array | None = None
    is_atom: bool = False


def rotation(axis: Array, angle: float) -> Array:
    from scipy.spatial.transform import Rotation

    return Rotation.from_rotvec(angle * axis / np.linalg.norm(axis)).as_matrix()


def reflection(normal: Array) -> Array:
    return np.eye(3) - 2 * np.outer(normal, normal) / (normal @ normal)


def mirror_along(axis: Array) -> Array:
    """The reflection in some plane that holds the axis."""
    return reflection(np.cross(axis, np.eye(3)[abs(axis).argmin()]))


def find_symmetry(molecule: "gto.Mole") -> SpatialSymmetry:
    """The orthogonal maps that take each atom onto one with the same nucleus and basis."""
    kinds, positions = _kinds(molecule), molecule.atom_coords() - molecule.atom_coords().mean(axis=0)
    if molecule.natm == 1:
        return SpatialSymmetry(np.array([rotation(axis, np.pi / 2) for axis in np.eye(3)]), positions, is_atom=True)
    lengths = np.linalg.norm(positions, axis=1)
    first = positions[lengths.argmax()]
    second = positions[(areas := np.linalg.norm(np.cross(first, positions), axis=1)).argmax()]
    if areas.max() < _NEAR * np.linalg.norm(first):
        axis = first / np.linalg.norm(first)
        candidates = [np.eye(3), rotation(axis, np.pi / 2), mirror_along(axis), -np.eye(3)]
    else:  # where two atoms go settles an operation, but for a reflection in their plane
        axis, candidates = None, []
        for image in positions[abs(lengths - np.linalg.norm(first)) < _NEAR]:
            alike = abs(np.linalg.norm(positions - image, axis=1) - np.linalg.norm(second - first)) < 2 * _NEAR
            for partner in positions[alike & (abs(lengths - np.linalg.norm(second)) < _NEAR)]:
                candidates += [(_frame(image, partner) * [1, 1, hand]) @ _frame(first, second).T for hand in (1, -1)]
    operations = [matrix for matrix in candidates if _atom_permutation(matrix, positions, kinds) is not None]
    return SpatialSymmetry(np.array(operations), positions, axis)


def ao_matrix(molecule: "gto.Mole", symmetry: SpatialSymmetry, operation: Array) -> Array:
    """(AOs, AOs): takes an orbital's AO coefficients to those of its image under the `operation` (3, 3)."""
    targets, slices = _atom_permutation(operation, symmetry.positions, _kinds(molecule)), molecule.aoslice_by_atom()
    assert targets is not None
    points, blocks = np.random.default_rng(0).normal(size=(120, 3)), {}
    for momentum in set(map(molecule.bas_angular, range(molecule.nbas))):
        shell = _single_shell(momentum, molecule.cart)
        blocks[momentum] = np.linalg.lstsq(*(shell.eval_gto("GTOval", at) for at in (points, points @ operation)))[0]
    matrix = np.zeros((molecule.nao,) * 2)
    for (first, last, column, _), row in zip(slices, slices[targets, 2], strict=True):
        for number in range(first, last):
            block = np.kron(np.eye(molecule.bas_nctr(number)), blocks[molecule.bas_angular(number)])
            matrix[row : row + len(block), column : column + len(block)] = block
            row, column = row + len(block), column + len(block)
    return matrix


@cache
def _single_shell(momentum: int, is_cartesian: bool) -> "gto.Mole":
    from pyscf import gto

    return gto.M(atom="He", basis=[[momentum, (0.3, 1.0)]], cart=is_cartesian, verbose=0, parse_arg=False)


def _kinds(molecule: "gto.Mole") -> Array:
    """A number for each atom, equal for those with the same nucleus and functions."""
    keys = [
        repr([molecule.atom_charge(atom), *(molecule.bas_exp(shell).tolist() for shell in range(first, last))])
        for atom, (first, last, *_) in enumerate(molecule.aoslice_by_atom())
    ]
    return np.unique(keys, return_inverse=True)[1]


def _frame(first: Array, second: Array) -> Array:
    normal = np.cross(first, second)
    columns = np.array([first, np.cross(normal, first), normal]).T
    return columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-100)


def _atom_permutation(operation: Array, positions: Array, kinds: Array) -> Array | None:
    """The atom onto which each one goes, if the operation is a symmetry."""
    distances = np.linalg.norm((positions @ operation.T)[:, None] - positions, axis=2)
    targets = distances.argmin(axis=1)
    return targets if distances.min(axis=1).max() < _NEAR and np.array_equal(kinds[targets], kinds) else None


def point_group_ao_matrices(molecule: "gto.Mole") -> list[Array]:
    """The `ao_matrix` of every operation. A linear molecule gets C8v or D8h, and an atom gets Oh."""
    symmetry = find_symmetry(molecule)
    if symmetry.axis is None and not symmetry.is_atom:
        return [ao_matrix(molecule, symmetry, operation) for operation in symmetry.operations]
    further = -np.eye(3) if symmetry.axis is None else rotation(symmetry.axis, np.pi / 4)
    generators = [(step, ao_matrix(molecule, symmetry, step)) for step in (*symmetry.operations, further)]
    group = [(np.eye(3), np.eye(molecule.nao))]
    known = np.eye(3)[None]
    for operation, matrix in group:
        for step, on_orbitals in generators:
            if abs(known - step @ operation).max(axis=(1, 2)).min() > 1e-3:
                group.append((step @ operation, on_orbitals @ matrix))
                known = np.concatenate([known, [step @ operation]])
    return [matrix for _, matrix in group]
