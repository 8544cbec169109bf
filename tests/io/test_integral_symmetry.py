"""Integrals of each symmetry give their own energy, or are refused."""

import numpy as np
import pytest
from hypothesis import given, strategies as st
from pyscf import ao2mo, fci, gto, scf
from pyscf.tools import fcidump
from truth import LIH, WATER, dense_fermions, mean_field, mo_integrals, random_integrals

import nomagic
from nomagic.io.fcidump import parse_fcidump

pytestmark = pytest.mark.usefixtures("no_search")

SOLVE = {"rounds": 0, "tolerance": 1e-11}
HALF = ((0, 1, 2, 3), (2, 3, 0, 1), (1, 0, 3, 2), (3, 2, 1, 0))


def dump(h, g, electrons, header="", keep=lambda index: True):
    entries = [(g[i], np.add(i, 1)) for i in np.ndindex(g.shape) if keep(i)]
    entries += [(h[i], [*np.add(i, 1), 0, 0]) for i in np.ndindex(h.shape)]
    body = "".join(f"{value:.15e} {' '.join(map(str, index))}\n" for value, index in entries if abs(value) > 1e-13)
    return f"&FCI NORB={len(h)},NELEC={electrons},{header}/\n{body}0.0 0 0 0 0\n"


def once_in_a_half(index):
    return index == max(tuple(index[at] for at in order) for order in HALF)


def with_momenta(seed):
    """Random integrals in orbitals with Lz = 0, 0, 1 and −1, which conserve it."""
    h, g = random_integrals(np.random.default_rng(seed), 4)
    m = np.subtract.outer(*[np.array([0, 0, 1, -1])] * 2)
    return h * (m == 0), g * (np.add.outer(m, m) == 0)


def lowest(h, g, electrons):
    """By second quantisation for two electrons, which assumes no symmetry."""
    unit = np.eye(len(h))
    assert electrons == (1, 1)
    return np.linalg.eigvalsh(np.kron(h, unit) + np.kron(unit, h) + g.transpose(0, 2, 1, 3).reshape(len(h) ** 2, -1))[0]


@given(st.integers(0, 10**6), st.sampled_from(["", "IGENERAL=1,"]))
def test_complex_orbitals_listed_in_full_are_read_as_they_stand(seed, header):
    h, g = with_momenta(seed)
    np.testing.assert_allclose(
        parse_fcidump(dump(h, g, 2, header), "dump").integrals.two_body.tensors[0], g, atol=1e-13
    )
    with pytest.raises(nomagic.InputError, match="complex orbitals"):
        parse_fcidump(dump(h, g, 2, header, once_in_a_half), "dump")


@given(st.integers(0, 10**6), st.sampled_from(["all", "halves", "unique", "reversed", "some"]))
def test_real_orbitals_in_any_listing(seed, listing):
    rng = np.random.default_rng(seed)
    h, g = random_integrals(rng, 3)

    def unique(i):
        return i[0] >= i[1] and i[2] >= i[3] and i[:2] >= i[2:]

    keep = {
        "all": lambda _: True,
        "halves": once_in_a_half,
        "unique": unique,
        "reversed": lambda i: unique((i[1], i[0], *i[2:])),
        "some": lambda i: unique(i) or rng.random() < 0.5,
    }[listing]
    np.testing.assert_allclose(
        parse_fcidump(dump(h, g, 2, keep=keep), "dump").integrals.two_body.tensors[0], g, atol=1e-13
    )


def test_four_fold_integrals_give_their_energy():
    h, g = with_momenta(0)
    assert nomagic.solve(parse_fcidump(dump(h, g, 2), "dump"), 8, **SOLVE).energy == pytest.approx(
        lowest(h, g, (1, 1)), abs=1e-7
    )


@pytest.mark.parametrize("alternate", [True, False])
def test_spin_orbitals_are_told_by_their_numbers(alternate):
    h, g = (part[(slice(3),) * part.ndim] for part in mo_integrals(mean_field(LIH)))
    doubled = [
        np.kron(*[part, spin][:: 1 if alternate else -1])
        for part, spin in ((h, np.eye(2)), (g, np.multiply.outer(np.eye(2), np.eye(2))))
    ]
    text = dump(*doubled, 4)
    with pytest.raises(nomagic.InputError, match="spin orbitals"):
        parse_fcidump(text, "dump")
    advised = text.replace("NORB=6", "NORB=6,UHF=.TRUE." if alternate else "NORB=3")
    exact = np.linalg.eigvalsh(dense_fermions(h, g, (2, 2)))[0]
    assert nomagic.solve(parse_fcidump(advised, "dump"), 6, **SOLVE).energy == pytest.approx(exact, abs=1e-7)
    assert parse_fcidump(text.replace("NORB=6", "NORB=6,UHF=.FALSE."), "dump").integrals.size == 6


def test_two_far_atoms_are_not_spin_orbitals():
    mf = mean_field("He 0 0 0; He 0 0 50", "6-31g")
    values, vectors = np.linalg.eigh(mf.get_ovlp())
    assert parse_fcidump(dump(*mo_integrals(mf, vectors / values**0.5 @ vectors.T), 4), "dump").integrals.size == 4


@pytest.mark.parametrize("whole", [True, False])
def test_physicists_order_is_refused(whole):
    h, g = mo_integrals(mean_field("H 0 0 0; H 0 0 0.74"))
    text = dump(h, g.swapaxes(1, 2), 2, keep=lambda i: whole or i not in ((0, 1, 1, 0), (1, 0, 0, 1), (1, 0, 1, 0)))
    with pytest.raises(nomagic.InputError, match="chemists'"):
        parse_fcidump(text, "dump")


def test_orbitals_in_the_order_of_their_irreps(tmp_path):
    mf = mean_field("N 0 0 0; N 0 0 1.1", "6-31g", symmetry="D2h")
    fcidump.from_mo(mf.mol, str(tmp_path / "dump"), mf.mo_coeff[:, np.argsort(mf.get_orbsym(), kind="stable")])
    assert nomagic.read_hamiltonian(tmp_path / "dump").reference_energy == pytest.approx(mf.e_tot, abs=1e-8)


def model_field(h, g, electrons):
    molecule = gto.M(verbose=0)
    molecule.nelectron, molecule.incore_anyway = electrons, True
    mf = scf.RHF(molecule)
    mf.get_hcore, mf.get_ovlp, mf._eri = (lambda *_: h), (lambda *_: np.eye(len(h))), g
    return mf.run()


@pytest.mark.parametrize("frozen", [None, 1])
def test_the_pairing_model_in_eri(frozen):
    h, g = np.diag(np.arange(4.0)), -0.3 * np.einsum("pr,qs->pqrs", np.eye(4), np.eye(4))
    # Pairs stay whole, so the ground state is over the ways to place two of them.
    places = [(p, q) for p in range(4) for q in range(p) if not (frozen and q)]
    matrix = [[2 * sum(a) - 0.6 if a == b else -0.3 * (len({*a} & {*b}) == 1) for a in places] for b in places]
    calc = nomagic.NOMAGIC(model_field(h, g, 4), 12, frozen=frozen, **SOLVE).run()
    assert calc.e_tot == pytest.approx(np.linalg.eigvalsh(matrix)[0], abs=1e-6)
    with pytest.raises(nomagic.InputError, match="needs atoms"):
        calc.dip_moment()


def test_integrals_that_are_not_hermitian_are_refused():
    h, g = random_integrals(np.random.default_rng(0), 3)
    skewed = g.copy()
    skewed[0, 1, 2, 2] += 0.1
    for arguments, cause in (
        ((h, skewed), "_eri is not"),
        ((h + np.tri(3), ao2mo.restore(8, g, 3)), "core Hamiltonian is not"),
    ):
        with pytest.raises(nomagic.InputError, match=cause):
            nomagic.solve(model_field(*arguments, 2), 2)


@pytest.mark.parametrize("strength", [1e-3, 1e-5])
@pytest.mark.parametrize("fitted", [False, True])
def test_a_field_lowers_the_group(strength, fitted):
    molecule = gto.M(atom="H 0 0 -0.37; H 0 0 0.37", basis="6-31g", verbose=0)
    mf, position = scf.RHF(molecule), molecule.intor("int1e_r")[2]
    mf, core = mf.density_fit() if fitted else mf, mf.get_hcore() + strength * position
    mf.get_hcore = lambda *_: core
    mf.run(conv_tol=1e-12)
    with pytest.warns(nomagic.NomagicWarning, match="breaks the symmetry of D2h"):
        calc = nomagic.NOMAGIC(mf, 6, project=True, **SOLVE).run()
    solver = fci.FCI(mf)
    energy, vector = solver.kernel()
    dipole = -np.vdot(mf.mo_coeff.T @ position @ mf.mo_coeff, solver.make_rdm1(vector, 4, 2))
    assert calc.dip_moment("AU")[2] == pytest.approx(dipole, rel=0.05)
    assert fitted or calc.e_tot == pytest.approx(energy, abs=1e-8)


@pytest.mark.filterwarnings("error::nomagic.NomagicWarning")
@pytest.mark.parametrize("fitted", [False, True])
def test_a_symmetric_molecule_keeps_its_group(fitted):
    mf = scf.RHF(gto.M(atom=WATER, basis="6-31g", verbose=0))
    result = nomagic.solve(mf.density_fit() if fitted else mf, 1, frozen=1, project=True)
    assert result.properties["symmetry"] == "C2v and spin flip"
