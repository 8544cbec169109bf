"""Every layout of a geometry gives the molecule that was written, and what cannot is refused by name."""

import numpy as np
import pytest
from hypothesis import assume, given, settings, strategies as st
from layouts import DECLARING, LAYOUTS, PDB_ROW, WATER_ANION, Sample, counted, mol, parse_frames, rows
from pyscf import gto
from pyscf.data.nist import BOHR
from scipy.spatial.distance import pdist
from truth import invoke, invoke_json, mean_field

import nomagic
from nomagic.io.geometries.reading import parse_geometry, parse_inline
from nomagic.io.geometry import formula

WATER = WATER_ANION._replace(charge=0, multiplicity=1)
ATOMS = rows(WATER)


@st.composite
def molecules(draw):
    symbols = draw(st.lists(st.sampled_from(["H", "He", "C", "O", "Cl", "Ca"]), min_size=1, max_size=5))
    positions = np.random.default_rng(draw(st.integers(0, 1000))).uniform(-3, 3, (len(symbols) + 1, 3)).round(3)
    assume(pdist(positions).min() > 0.3)
    charge = draw(st.integers(-1, 1))
    odd = (sum(map(gto.charge, symbols)) + 1 - charge) % 2
    return Sample(["H", *symbols], positions, charge, 2 if odd else draw(st.sampled_from([1, 3])))


@pytest.mark.parametrize("layout", LAYOUTS)
@settings(max_examples=12)
@given(molecules())
def test_a_random_molecule(layout, sample):
    text = LAYOUTS[layout](sample)
    if layout == "gamess" and set(sample.symbols) == {"H"}:  # a column of ones could as well be x
        return
    found = parse_geometry(text, "input")
    positions = found.coordinates * BOHR
    assert list(found.symbols) == sample.symbols
    np.testing.assert_allclose(pdist(positions), pdist(sample.positions), atol=1e-6)
    if len(positions) > 3:  # not the mirror image
        volumes = [np.linalg.det(xyz[1:4] - xyz[0]) for xyz in (positions, sample.positions)]
        assert volumes[0] == pytest.approx(volumes[1], abs=1e-4)
    if layout in DECLARING:
        assert found.charge_and_spin(None, None, None) == (sample.charge, sample.multiplicity - 1)


@pytest.mark.parametrize("layout", ["gaussian z-matrix", "orca in bohr", "sdf", "charge line"])
def test_the_command_solves_what_the_file_says(layout, tmp_path):
    cation = WATER._replace(charge=1, multiplicity=2)
    (path := tmp_path / "input").write_text(LAYOUTS[layout](cation))
    found = invoke_json("run", path, "-n", 1)
    assert (found["formula"], found["charge"], found["spin"]) == ("H2O", 1, 1)
    assert found["reference_energy"] == pytest.approx(mean_field(ATOMS, charge=1, spin=1).e_tot, abs=1e-7)
    assert "H2O, charge 1, spin 1" in invoke("run", path, "-n", 1, "--charge", 1, "--multiplicity", 2).stdout
    for flags in (["--charge", 0], ["--spin", 3], ["--multiplicity", 4]):
        outcome = invoke("run", path, "-n", 1, *flags)
        assert (outcome.exit_code, "contradicts the input" in outcome.stderr) == (2, True)


def test_a_singlet_in_the_file_is_not_traded_for_a_lower_triplet():
    assert invoke_json("run", "0 1; O 0 0 0; O 0 0 1.21", "-n", 4, "--rounds", 0)["s2"] < 0.3
    assert invoke_json("run", "0 3; O 0 0 0; O 0 0 1.21", "-n", 1)["s2"] == pytest.approx(2, abs=0.05)


def test_a_scan_follows_its_frames(tmp_path):
    (path := tmp_path / "frames.xyz").write_text("".join(f"2\n1 1\nHe 0 0 0\nH 0 0 {r}\n" for r in (0.8, 0.9)))
    found = invoke_json("scan", path, "-n", 2, "--threads", 1)
    assert (found["formula"], found["charge"], len(found["points"])) == ("HeH", 1, 2)
    path.write_text(path.read_text().replace("1 1", "0 2", 1))
    assert "the same charge" in invoke("scan", path, "-n", 2).stderr


@pytest.mark.parametrize(
    "text",
    [
        LAYOUTS["sdf"](WATER) * 2,
        f"MODEL 1\n{rows(WATER, PDB_ROW)}ENDMDL\n" * 2,
        LAYOUTS["tinker"](WATER) * 2,
        f"1 2\n{ATOMS}\n{ATOMS}",
    ],
)
def test_frames(text):
    first, second = parse_frames(text, "input")
    assert (first.symbols, first.charge) == (second.symbols, second.charge)


def test_ghosts_dummies_and_fragments():
    for ghost in ("Gh(He)", "@He", "He-Bq", "He:"):
        assert parse_inline(f"He 0 0 0; {ghost} 0 0 1").symbols == ("He", "ghost-He")
    linear = parse_inline("C1; X 1 1; O1 C1 r X 90; O2 C1 r X 90 O1 180; r = 1.16")
    assert pdist(linear.coordinates * BOHR) == pytest.approx([1.16, 1.16, 2.32])
    both = parse_geometry("molecule {\n1 1\nLi 0 0 0\n--\n0 2\nH 0 0 2\n--\n0 2\nH 0 0 5\n}", "input")
    assert (both.charge, both.multiplicity) == (1, 3)


def test_formulas():
    names = {"OHH": "H2O", "FH": "HF", "HHHN": "NH3", "HO": "OH", "OCHH": "CH2O"}
    assert {symbols: formula(symbols) for symbols in names} == names


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            "O 0 0 0 1\nH 0 0.757 0.587 2\nH 0 -0.757 0.587 3",
            r"could mean H2O with x y z in columns 2, 3 and 4.*columns 3, 4",
        ),
        ("O 7 0.0 0.0 0.1\nH 5 0.0 0.8 -0.5\nH 5 0.0 -0.8 -0.5", "could mean"),
        (ATOMS.replace("0.757", "0. 757", 1), "line 2: .* more than an element and x y z"),
        ("H 0 0 0 H 0 0 1 2", "more than an element"),
        (counted(WATER, 'Lattice="3 0 0 0 3 0 0 0 3"'), "periodic cell.*delete Lattice="),
        (counted(WATER, 'pbc="F F T"'), "periodic cell"),
        (ATOMS + "Tv 0 0 3", "lattice vector"),
        ("CRYST1    9.000    9.000    9.000\n" + rows(WATER, PDB_ROW), "periodic cell"),
        (counted(WATER, "r = 1.8 bohr"), "could be in bohr or in angstrom"),
        (counted(WATER, "charge=0.5"), "whole number"),
        (counted(WATER, "charge=0 charge=1"), "an earlier place gave 0"),
        (counted(WATER, "Properties=species:S:1:pos:R:3:q:R:1"), "declares 5 columns"),
        ("2 t\n1 CA 0 0 0 1 2\n2 H 0 0 1 5 1", "could be a type of C"),
        (rows(WATER, PDB_ROW).replace("  MOL", " AMOL", 1), "alternative places"),
        (rows(WATER, PDB_ROW[:-16]).replace(" O   MOL", "CA   MOL"), "could be C or Ca"),
        (" ".join(rows(WATER, PDB_ROW).split(" ")).replace("    ", " "), "columns 31 to 54"),
        (mol(WATER).replace("3D", "2D"), "2D drawing"),
        (mol(WATER)[:-7], "cut short"),
        (mol(WATER).replace("  3  0  0", "  2  0  0", 1), "counted|pairs"),
        ("\n\n\n  1  0  0  0  0  0  0  0  0  0999 V2000\n 0.0 0.0 0.0 O 0 0\nM  END", "hydrogens with no coordinates"),
        ("%chk=a\n# hf geom=check\n\ntitle\n\n0 1\n", "checkpoint"),
        (LAYOUTS["gaussian"](WATER) + "--Link1--\n", "several geometries"),
        (LAYOUTS["gaussian"](WATER).replace("117000", "117000 L"), "more than an element"),
        (LAYOUTS["gaussian z-matrix"](WATER).replace("ccsd", "units=rad"), "unknown unit 'rad'"),
        ("! HF\n* xyzfile 0 1 water.xyz\n", "another file"),
        (LAYOUTS["orca"](WATER)[:-2], "no closing"),
        (LAYOUTS["psi4"](WATER) * 2, "several geometries"),
        (LAYOUTS["psi4 z-matrix"](WATER) + "m.r1 = 2.0", "outside its block"),
        ("O\nH 1 r\n", "'r' is not a number"),
        ("O\nH 1 0.96\nH 0.96\n", "nor a variable that an atom uses"),
        ("C\nX 1 1\nO 1 1.2 2 90\nO 1 1.2 2 90 3 180\nH 3 1 1 100 4 0", "lie in a line"),
    ],
)
def test_refusals(text, cause):
    with pytest.raises(nomagic.InputError, match=cause):
        parse_frames(text, "input")


@pytest.mark.parametrize(("layout", "unit"), [("units line", "angstrom"), ("pdb", "bohr"), ("orca", "bohr")])
def test_a_unit_that_contradicts_the_file(layout, unit):
    with pytest.raises(nomagic.InputError, match=f"--unit {unit} contradicts"):
        parse_frames(LAYOUTS[layout](WATER), "input", unit)


@pytest.mark.parametrize("text", ["1. Boil the water\n2. Add tea\n", "Dear reader,\nhello\n", '{"atoms": []}'])
def test_unknown_text_is_called_unknown(text, tmp_path):
    (tmp_path / "input").write_text(text)
    outcome = invoke("run", tmp_path / "input", "-n", 1)
    assert (outcome.exit_code, "unknown format" in outcome.stderr) == (2, True)
