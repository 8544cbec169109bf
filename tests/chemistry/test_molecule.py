import numpy as np
import pytest
from pyscf import gto, scf
from truth import WATER

from nomagic import InputError
from nomagic.chemistry.molecule import MoleculeOptions, build_molecule, molecule_record, recorded_molecule
from nomagic.io.geometries.reading import parse_inline

pytestmark = pytest.mark.usefixtures("no_search")

NWCHEM = """# two shells
BASIS "ao basis" PRINT
H    S
   3.42525091   0.15432897
   0.62391373D+00   0.53532814
h    sp
   0.5   1.0  1.0
END
"""
GAUSSIAN = """! two shells
H     0
S   2   1.00
   3.42525091   0.15432897
   0.62391373   0.53532814
SP  1   2.00
   0.125   1.0  1.0
****
"""


def build(atoms, **options):
    return build_molecule(parse_inline(atoms), MoleculeOptions(**options))


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("CC-pVDZ", "cc-pvdz"),
        ("6-31G(d,p)", "6-31g**"),
        ("O=6-31G(d,p),h=STO-3G", {"O": "6-31g**", "H": "sto-3g"}),
        ("O:cc-pvdz; default:3-21g", {"O": "cc-pvdz", "H": "3-21g"}),
    ],
)
def test_basis_names(written, meant):
    np.testing.assert_allclose(
        build(WATER, basis=written).intor("int1e_kin"), gto.M(atom=WATER, basis=meant).intor("int1e_kin"), atol=1e-6
    )


@pytest.mark.parametrize("text", [NWCHEM, GAUSSIAN])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_basis_files(text, encoding, tmp_path):
    (tmp_path / "basis").write_text(text, encoding=encoding, newline="\r\n")
    shells = [[0, [3.42525091, 0.15432897], [0.62391373, 0.53532814]], [0, [0.5, 1.0]], [1, [0.5, 1.0]]]
    assert build("H 0 0 0", basis=str(tmp_path / "basis"), spin=1)._basis["H"] == shells


def test_a_basis_file_is_never_evaluated(tmp_path):
    (tmp_path / "basis").write_text("H S\n1.0 2*0.5\n")
    with pytest.raises(InputError, match="line 2"):
        build("H 0 0 0", basis=str(tmp_path / "basis"), spin=1)


@pytest.mark.parametrize(
    ("basis", "ecp"), [("def2-svp", "def2-svp"), ("lanl2dz", "lanl2dz"), ("aug-cc-pvdz-pp", "cc-pvdz-pp")]
)
def test_a_basis_brings_its_core_potential(basis, ecp):
    molecule, expected = build("Cd 0 0 0", basis=basis), gto.M(atom="Cd", basis=basis, ecp=ecp)
    assert molecule.nelectron == expected.nelectron < 48
    np.testing.assert_allclose(
        scf.hf.get_hcore(recorded_molecule(molecule_record(molecule))), scf.hf.get_hcore(expected), atol=1e-10
    )


def test_a_ghost_atom_has_functions_and_no_electrons():
    molecule = build("He 0 0 0; ghost-He 0 0 1", basis="6-31g")
    assert (molecule.nao, molecule.nelectron) == (4, 2)
