import numpy as np
import pytest
from truth import dense_sites

import nomagic
from nomagic.ansatz.products.operator import PAULI
from nomagic.io.pauli import parse_pauli

X, Y, Z = (PAULI[letter] for letter in "XYZ")
EXPECTED = dense_sites([2, 2], [(-1, {0: Z, 1: Z}), (0.5, {1: X}), (2, {}), (0.25, {0: Y})])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "-1.0 Z0 Z1\n0.5 X1\n2.0\n0.25 Y0",
        "# modèle\r\n\r\n-1\tz1 z0  # a bond\r\n(0.5+0j) x1\r\n2 I\r\n2.5E-1 y0 i1\r\n\r\n",
        "2.0 [] +\n0.25 [Y0] +\n(-1+0j) [Z0 Z1] +\n(0.5-0j) [X1]\n",
        "2\n-0.5 Z0Z1\n- 0.5*Z0*Z1\nX1\n-0.5 X1\n0.25j X0 Z0\n",
    ],
)
def test_a_file_as_people_save_it(text, encoding, tmp_path):
    (tmp_path / "sum").write_bytes(text.encode(encoding))
    terms = nomagic.read_hamiltonian(tmp_path / "sum").sum
    read = [(value, {site: terms.matrices[index] for site, index in factors}) for factors, value in terms.terms.items()]
    np.testing.assert_allclose(dense_sites([2, 2], read), EXPECTED, atol=1e-15)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("0.5 Q1", "not a Pauli factor"),
        ("0.5 X", "numbered factors"),
        ("0.5 X-1", "not a Pauli factor"),
        ("0.5 [X1", "not a Pauli factor"),
        ("0.5 X1 0.3 Z0", "not a Pauli factor"),
        ("0,5 X1", "decimal comma"),
        ("nan X1", "not a finite"),
        ("inf X1", "not a finite"),
        ("1e999 X1", "not a finite"),
        ("1/2 X1", "not a finite"),
        ("(0.5+1j) X1", "not Hermitian"),
        ("1 X1 Y1", "not Hermitian"),
        ("1 X10000", "limit of 10,000"),
        ("1 [X1] +", "cut short"),
    ],
)
def test_refusals_name_the_line(line, cause):
    with pytest.raises(nomagic.InputError, match=f"line 3: .*{cause}"):
        parse_pauli(f"1.0 Z0\n\n{line}\n", "sum")


@pytest.mark.parametrize(
    "text", ["-1.0 * ZZI\n+ 0.5 * IIX\n- 2 * III", "ZZI -1\nIIX (0.5+0j)\nIII -2", "-ZZI +\n0.5 IIX +\n-2"]
)
def test_qiskits_labels_put_the_last_qubit_first(text, tmp_path):
    (tmp_path / "labels").write_text(text)
    found, expected = nomagic.read_hamiltonian(tmp_path / "labels"), parse_pauli("-1 Z2 Z1\n0.5 X0\n-2", "plain")
    state = nomagic.solve(expected, 1).wavefunction
    assert state.expectation(found) == pytest.approx(-3.5)


@pytest.mark.parametrize("text", ["1 ZZ\n1 XII", "1 ZZ\n1 X0"])
def test_labels_must_be_alike(text):
    with pytest.raises(nomagic.InputError, match=r"line 2: .* one length"):
        parse_pauli(text, "labels")
