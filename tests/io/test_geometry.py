import gzip

import numpy as np
import pytest
from layouts import parse_frames
from pyscf import gto
from truth import WATER

from nomagic import InputError
from nomagic.io.geometries.reading import parse_inline
from nomagic.io.inputs import identify

ATOMS = "O 0 0 0\nH 0 0.757 0.587\nH 0 -0.757 0.587\n"
PLAIN = f"3\nwater, 0.96 Å\n{ATOMS}"
VARIANTS = {
    "mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16 without a mark": PLAIN.encode("utf-16-be"),
    "code page": PLAIN.encode("cp1252"),
    "gzip": gzip.compress(PLAIN.encode()),
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "tabs and lower case": PLAIN.replace(" ", "\t").lower(),
    "labels": PLAIN.replace("O ", "O1 ").replace("H ", "H_2 "),
    "atomic numbers": PLAIN.replace("O ", "8 ").replace("H ", "1 "),
    "extra columns": "3\n\n" + ATOMS.replace("\n", " -0.4 x\n"),
    "semicolons": WATER,
    "one line": WATER.replace(";", ""),
    "one line with a count": "3\n\n" + WATER,
    "a comment that names a format": f"3\nATOM 1 from molecule water {{\n{ATOMS}",
    "a box that is not periodic": f'3\nLattice="9 0 0 0 9 0 0 0 9" pbc="F F F"\n{ATOMS}',
    "an energy in atomic units": f"3\nE = -74.96 a.u.\n{ATOMS}",
    "a blank line among the atoms": ATOMS.replace("\n", "\n\n", 1),
    "nuclear charges": ATOMS.replace("O ", "O 8.0 ").replace("H ", "H 1.0 "),
    "no header": ATOMS,
    "no comment": f"3\n{ATOMS}",
    "no count": f"water\n{ATOMS}",
    "a number as the comment": f"3\n7\n{ATOMS}",
    "a comment like an atom": f"3\nH 1 2 3\n{ATOMS}",
    "blank lines": f"\n{PLAIN}\n \n",
    "commas": ATOMS.replace(" ", ","),
    "typographic minus": PLAIN.replace("-", "\u2212"),
    "fortran numbers": PLAIN.replace("0.757", "7.57D-01"),
    "declared columns": "3\nProperties=id:I:1:species:S:1:pos:R:3\n"
    + "".join(f"{n} {line}\n" for n, line in enumerate(ATOMS.splitlines())),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_file_as_people_save_it(name, tmp_path):
    content = VARIANTS[name]
    (tmp_path / "input").write_bytes(content if isinstance(content, bytes) else content.encode())
    found = identify(str(tmp_path / "input"))
    (geometry,) = parse_frames(found.text, found.name)
    assert (found.kind, geometry.symbols) == ("geometry", ("O", "H", "H"))
    np.testing.assert_allclose(geometry.coordinates, gto.M(atom=WATER).atom_coords(), atol=1e-12)


@pytest.mark.parametrize("text", [PLAIN * 2, f"{PLAIN}\n{PLAIN}", f"{ATOMS}\n{ATOMS}", f"3\n{ATOMS}" * 2])
def test_frames(text):
    assert [len(frame.symbols) for frame in parse_frames(text, "frames")] == [3, 3]


def test_a_z_matrix_has_pyscf_s_shape_and_hand():
    text = "O; O 1 1.45; H 1 0.97 2 100; H 2 0.96 1 99 3 115"
    ours, theirs = parse_inline(text).coordinates, gto.M(atom=text).atom_coords()
    np.testing.assert_allclose(ours @ ours.T, theirs @ theirs.T, atol=1e-10)
    assert np.linalg.det(ours[1:]) == pytest.approx(np.linalg.det(theirs[1:]))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"4\n\n{ATOMS}", "count is 4, but 3"),
        (f"2\n\n{ATOMS}", "count is 2, but 3"),
        (PLAIN.replace("O ", "Qq "), "line 3: unknown element 'Qq'"),
        (ATOMS.replace("O 0 0 0", "O 0 0"), "line 1: expected"),
        (ATOMS.replace("O 0 0 0", "Qq 0 0 x"), "line 1"),
        (PLAIN.replace(".", ","), "decimal point"),
        (PLAIN.replace("0.587", "1+1"), "not a number"),
        (PLAIN.replace("0.587", "nan"), "not a number"),
        (PLAIN.replace("-", ""), "atoms 2 .H. and 3 .H. are on top"),
    ],
)
def test_refusals(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_frames(text, "water.xyz")
