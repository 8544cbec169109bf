"""Term symbols of states whose symmetry is known: one electron in an orbital that PySCF or a character table labels."""

from functools import partial

import numpy as np
import pytest
import scipy.linalg
from pyscf import gto
from scipy.spatial.transform import Rotation

from nomagic.chemistry.symmetry.operations import ao_matrix, find_symmetry
from nomagic.chemistry.symmetry.terms import assign_term, term_symbol
from nomagic.report.plots.style import typeset_term, typeset_title

GOLDEN = (1 + 5**0.5) / 2


def ring(count, radius=1.0, height=0.0, offset=0.0):
    angles = 2 * np.pi * (np.arange(count) + offset) / count
    return [(radius * np.cos(angle), radius * np.sin(angle), height) for angle in angles]


def irreps(positions, momentum=0, cart=False):
    """Of the levels of one electron, in a shell on each atom, with the molecule in a random orientation."""
    atoms = [("He", place) for place in Rotation.random(random_state=1).apply(positions) + 0.3]
    molecule = gto.M(atom=atoms, basis={"He": [[momentum, (0.8, 1.0)]]}, cart=cart, verbose=0)
    overlap, symmetry = molecule.intor("int1e_ovlp"), find_symmetry(molecule)
    orbitals = scipy.linalg.eigh(molecule.intor("int1e_kin") + molecule.intor("int1e_nuc"), overlap)[1]
    matrices = {}

    def character(orbital, operation):
        if (key := operation.tobytes()) not in matrices:
            matrices[key] = overlap @ ao_matrix(molecule, symmetry, operation)
        return orbital @ matrices[key] @ orbital

    terms = [assign_term(symmetry, partial(character, orbital)) for orbital in orbitals.T]
    assert all(terms.count(term) % term.degeneracy == 0 for term in terms)
    return {term.irrep for term in terms}


@pytest.mark.parametrize(
    ("positions", "momentum", "expected"),
    [
        ([(0, 0, 0)], 3, "F°"),
        ([(0, 0, 0), (0, 0, 1.2)], 2, "Σg+ Σu+ Πg Πu Δg Δu"),
        ([(0, 0, 0), (0, 0, 1), (0, 0, 2.5)], 1, "Σ+ Π"),
        ([*ring(3), (0, 0, 0.5)], 1, "A1 A2 E"),
        (ring(3), 1, "A1' A2' E' A2\" E\""),
        (ring(4), 1, "A1g A2g B1g B2g Eg A2u B2u Eu"),
        (ring(5), 0, "A1' E1' E2'"),
        (ring(6), 0, "A1g E1u E2g B1u"),
        (ring(2, height=0.4) + ring(2, height=-0.4, offset=0.5), 1, "A1 A2 B1 B2 E"),
        (ring(3, height=0.9) + ring(3, height=-0.9, offset=0.5), 0, "A1g Eg A2u Eu"),
        ([(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)], 1, "A1 E T1 T2"),
        ([*np.eye(3), *-np.eye(3)], 1, "A1g Eg T1g T2g T1u T2u"),
        ([np.roll((0, a, b), k) for a in (1, -1) for b in (GOLDEN, -GOLDEN) for k in range(3)], 0, "Ag T1u Hg T2u"),
    ],
)
def test_the_irreps_of_a_shell_on_each_atom(positions, momentum, expected):
    assert irreps(positions, momentum) == set(expected.split())


def test_cartesian_functions():
    assert irreps([(0, 0, 0)], 2, cart=True) == {"S", "D"}


def test_names_as_chemists_print_them():
    symbols = [term_symbol(*pair) for pair in [(1, "B1"), (3, "Σg-"), (2, 'A"'), (11, "irrep2"), (1, "k=0"), (1, "")]]
    assert symbols == ["¹B₁", "³Σg⁻", "²A″", "¹¹Γ₂", "¹(k=0)", "¹A"]
    assert typeset_term("2 ³Σg⁻") == r"2 $\mathrm{^{3}Σ_{g}^{-}}$"
    assert typeset_title("C2H4, aug-cc-pvdz: 12 electrons") == "C₂H₄, aug-cc-pVDZ: 12 electrons"
    assert typeset_title("Cr2, def2-tzvp 6-31+g** sto-3g cc-pwcvtz") == "Cr₂, def2-TZVP 6-31+G** STO-3G cc-pwCVTZ"
