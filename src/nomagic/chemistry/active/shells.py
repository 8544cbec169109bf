"""The orbitals that are most like some atomic shells (AVAS: Sayfutyarova et al., JCTC 13, 4063, 2017)."""

import warnings
from collections.abc import Sequence

import numpy as np
from pyscf import gto
from pyscf.data import elements
from pyscf.lib.exceptions import BasisNotFoundError
from pyscf.mcscf import avas

from nomagic.aliases import Array
from nomagic.chemistry.active.reference import ReferenceOrbitals
from nomagic.chemistry.active.request import MOMENTA, Shell
from nomagic.chemistry.active.whole import WholeMolecule
from nomagic.errors import InputError
from nomagic.linalg import lowdin

_NOBLE = (0, 2, 10, 18, 36, 54, 86, 118)


def valence_shells(symbol: str) -> list[Shell]:
    """The s and p shells of a main-group element; a transition metal's or f element's d or f shell, then its s."""
    number = gto.charge(symbol)
    period = next(row for row, last in enumerate(_NOBLE) if number <= last)
    column, width = number - _NOBLE[period - 1], _NOBLE[period] - _NOBLE[period - 1]
    if period == 1:
        return [Shell(symbol, 1, 0)]
    if column <= 2 or column > width - 6:
        return [Shell(symbol, period, 0), Shell(symbol, period, 1)]
    inner = Shell(symbol, period - 2, 3) if 3 < column <= width - 15 else Shell(symbol, period - 1, 2)
    return [inner, Shell(symbol, period, 0)]


def _known_shells(symbol: str) -> list[Shell]:
    """The atom's occupied shells, its valence p shell, and a metal's second d or f shell."""
    counts = [-(-electrons // (4 * at + 2)) for at, electrons in enumerate(elements.CONFIGURATION[gto.charge(symbol)])]
    shells = [Shell(symbol, at + 1 + index, at) for at, count in enumerate(counts) for index in range(count)]
    first, last = valence_shells(symbol)[0], valence_shells(symbol)[-1]
    shells += [first, last, *[Shell(symbol, last.number, 1)] * (last.number > 1)]
    shells += [first._replace(number=first.number + 1)] * (first.momentum >= 2)
    return sorted(set(shells), key=lambda shell: (shell.number, shell.momentum))


def shell_functions(whole: WholeMolecule, shells: Sequence[Shell]) -> Array:
    """(AOs, functions): the overlaps of the basis with orthonormal functions of the free atoms."""
    molecule, parts, seen = whole.molecule, [], set()
    for shell in shells:
        for atom in _atoms_with(molecule, shell):
            components = ["xyz".index(shell.axis)] if shell.axis else range(2 * shell.momentum + 1)
            fresh = [at for at in components if (atom, *shell[1:3], at) not in seen]
            seen |= {(atom, *shell[1:3], at) for at in fresh}
            parts.append((_free_atom(molecule, atom, shell), fresh))
    cross = np.hstack([gto.intor_cross("int1e_ovlp", molecule, free_atom)[:, kept] for free_atom, kept in parts])
    blocks = [
        [gto.intor_cross("int1e_ovlp", bra, ket)[np.ix_(rows, kept)] for ket, kept in parts] for bra, rows in parts
    ]
    return lowdin(cross, np.block(blocks), 1e-6)


def require_in_basis(whole: WholeMolecule, shells: Sequence[Shell]) -> None:
    """Each shell must add to the one below it, as a second d shell does not in a minimal basis."""
    molecule = whole.molecule
    for shell in shells:
        for atom in _atoms_with(molecule, shell):
            in_basis = [at for at in molecule.atom_shell_ids(atom) if molecule.bas_angular(at) == shell.momentum]
            replaced = gto.ecp.core_configuration(molecule.atom_nelec_core(atom), shell.element)[shell.momentum]
            if not 0 < shell.number - shell.momentum - replaced <= sum(map(molecule.bas_nctr, in_basis)):
                is_replaced = shell.number - shell.momentum <= replaced
                cause = "a core potential has replaced it" if is_replaced else "the basis has no functions for it"
                raise InputError(f"--active names {shell}, and {cause}")


def rotate_by_weight(orbitals: Array, functions: Array) -> tuple[Array, Array]:
    """The `orbitals`, rotated to diagonalise the projector on the `shell_functions`, and its falling eigenvalues."""
    overlaps = functions.T @ orbitals
    weights, rotation = np.linalg.eigh(-overlaps.T @ overlaps)
    return orbitals @ rotation, -weights


def avas_from_functions(
    mf: ReferenceOrbitals, functions: Array, counts: tuple[int, int] | None = None
) -> tuple[Array, Array]:
    """The core and the active orbitals. All singly occupied ones are active, and so many filled and empty ones as the
    `counts` say: by default, those with more than PySCF's threshold of the functions.
    """
    filled, in_filled = rotate_by_weight(mf.filled, functions)
    empty, in_empty = rotate_by_weight(mf.empty, functions)
    nfilled, nempty = counts or (int((in_filled > avas.THRESHOLD).sum()), int((in_empty > avas.THRESHOLD).sum()))
    return filled[:, nfilled:], np.hstack([filled[:, :nfilled], mf.singles, empty[:, :nempty]])


def avas_from_shells(
    whole: WholeMolecule, mf: ReferenceOrbitals, shells: Sequence[Shell], counts: tuple[int, int] | None = None
) -> tuple[Array, Array]:
    """As `avas_from_functions`. A second d or f shell adds an empty orbital for each of its functions, and no more."""
    second = [shell for shell in shells if shell.momentum >= 2 and shell == _second_shell(shell)]
    first, added = [shell for shell in shells if shell not in second], 0
    if second:
        added = (extra := shell_functions(whole, second)).shape[1]
    functions = shell_functions(whole, first) if first else np.zeros((len(whole.metric), 0))
    core, active = avas_from_functions(mf, functions, counts and (counts[0], max(counts[1] - added, 0)))
    if not second:
        return core, active
    nempty = core.shape[1] + active.shape[1] - mf.filled.shape[1] - mf.unpaired
    rest = rotate_by_weight(mf.empty, functions)[0][:, nempty:]
    return core, np.hstack([active, rotate_by_weight(rest, extra)[0][:, :added]])


def _second_shell(shell: Shell) -> Shell:
    """Of the same atoms."""
    inner = valence_shells(shell.element)[0]
    return shell._replace(number=inner.number + 1, momentum=inner.momentum)


def _atoms_with(molecule: gto.Mole, shell: Shell) -> list[int]:
    symbols = [molecule.atom_pure_symbol(atom) for atom in range(molecule.natm)]
    atoms = [atom for atom, symbol in enumerate(symbols) if symbol == shell.element and shell.atom in (None, atom)]
    if not atoms and shell.atom is not None and shell.element in symbols:
        numbers = ", ".join(str(atom) for atom, symbol in enumerate(symbols) if symbol == shell.element)
        raise InputError(f"--active names {shell}, and the {shell.element} atoms are {numbers}, counted from 0")
    if not atoms:
        raise InputError(f"--active names {shell}, and the molecule has only {', '.join(dict.fromkeys(symbols))}")
    if Shell(*shell[:3]) not in (known := _known_shells(shell.element)):
        names = " ".join(f"{number}{MOMENTA[momentum]}" for _, number, momentum, *_ in known)
        raise InputError(f"--active names {shell}, and the shells of {shell.element} are {names}")
    return atoms


def _free_atom(molecule: gto.Mole, atom: int, shell: Shell) -> gto.Mole:
    """The one shell: from PySCF's minimal basis, as in its AVAS, or else from the atomic natural orbitals."""
    for name in ("minao", "ano")[gto.charge(shell.element) > 36 :]:
        try:
            with warnings.catch_warnings(action="ignore"):
                listed = gto.basis.load(name, shell.element)
        except BasisNotFoundError:
            continue
        radial = [
            [(row[0], row[column]) for row in rows]
            for momentum, *rows in listed
            if momentum == shell.momentum
            for column in range(1, len(rows[0]))
        ]
        if (index := shell.number - shell.momentum - 1) < len(radial):
            basis = [[shell.momentum, *radial[index]]]
            position = [("He", molecule.atom_coord(atom))]
            return gto.M(atom=position, unit="bohr", basis=basis, verbose=0, parse_arg=False)
    raise InputError(f"--active names {shell}, and PySCF has no such atomic orbital: give counts")
