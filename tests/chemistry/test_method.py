import io

import numpy as np
import pytest
from pyscf import ao2mo, fci, gto, mcscf, scf
from truth import H2, H4, LIH, evaluate_state, exact_energy, exact_levels, mean_field, mo_integrals

import nomagic
from nomagic import NOMAGIC

pytestmark = [pytest.mark.usefixtures("no_search"), pytest.mark.filterwarnings("ignore:.*spin-contaminated")]


def test_it_behaves_as_a_pyscf_method():
    mf = mean_field(LIH)
    calc = NOMAGIC(mf, ndet=40).run()
    energy, vector = fci.FCI(mf).kernel()
    one, two = fci.direct_spin1.make_rdm12(vector, 6, 4)
    assert (calc.e_tot, calc.e_corr, calc.converged) == (
        pytest.approx(energy, abs=1e-7),
        pytest.approx(energy - mf.e_tot, abs=1e-7),
        True,
    )
    np.testing.assert_allclose(calc.make_rdm1(), one, atol=1e-4)
    np.testing.assert_allclose(calc.make_rdm2(), two, atol=1e-4)
    np.testing.assert_allclose(calc.natural_occupations(), np.linalg.eigvalsh(one)[::-1], atol=1e-4)
    np.testing.assert_allclose(
        calc.dip_moment(), mf.dip_moment(dm=mf.mo_coeff @ one @ mf.mo_coeff.T, verbose=0), atol=1e-3
    )
    np.testing.assert_allclose(
        calc.result.properties["dipole"], mf.dip_moment(dm=calc.make_rdm1(ao_repr=True), verbose=0), atol=1e-9
    )
    assert calc.spin_square() == pytest.approx((0, 1), abs=1e-6)


@pytest.mark.parametrize("frozen", [None, 1, [0, 5]])
def test_the_density_matrices_give_the_energy_of_an_inexact_state(frozen):
    mf = mean_field(LIH)
    calc, (one, two) = NOMAGIC(mf, 3, frozen).run(), mo_integrals(mf)
    energy = np.vdot(one, calc.make_rdm1()) + np.vdot(two, calc.make_rdm2()) / 2 + mf.energy_nuc()
    assert energy == pytest.approx(calc.e_tot, abs=1e-10)
    assert evaluate_state(calc.wavefunction, mf.mol) == pytest.approx((1, calc.e_tot), abs=1e-10)


@pytest.mark.parametrize("kind", [scf.ROHF, scf.UHF])
@pytest.mark.parametrize("spin", [1, -1])
def test_open_shell_starts(kind, spin):
    atom = "H 0 0 0; H 0 0 1; H 0 1 2"
    calc = NOMAGIC(mean_field(atom, kind=kind, spin=spin), 9).run()
    assert calc.e_tot == pytest.approx(exact_energy(atom, spin=1), abs=1e-7)
    assert calc.e_hf == pytest.approx(calc._scf.e_tot, abs=1e-9)
    assert calc.spin_square() == pytest.approx((0.75, 2), abs=1e-5)
    assert np.shape(calc.make_rdm1()) == ((2, 3, 3) if kind is scf.UHF else (3, 3))


@pytest.mark.parametrize(("kind", "cas"), [(scf.ROHF, mcscf.CASCI), (scf.UHF, mcscf.UCASCI)])
def test_a_frozen_core_equals_casci(kind, cas):
    mf = mean_field("Be 0 0 0; H 0 0 1.3", kind=kind, spin=1)
    assert NOMAGIC(mf, 30, frozen=1).kernel() == pytest.approx(cas(mf, 5, (2, 1)).kernel()[0], abs=1e-7)


def with_field(molecule):
    mf = scf.RHF(molecule)
    core = mf.get_hcore() + 0.03 * molecule.intor("int1e_r")[2]
    mf.get_hcore = lambda *_: core
    return mf


def with_half_the_repulsion(molecule):
    mf = scf.RHF(molecule)
    mf._eri = molecule.intor("int2e", aosym="s8") / 2
    return mf


@pytest.mark.parametrize(
    "kind", [with_field, with_half_the_repulsion, lambda m: scf.RHF(m).x2c(), lambda m: scf.RHF(m).density_fit()]
)
def test_the_mean_field_s_own_hamiltonian_is_used(kind):
    mf = mean_field(LIH, kind=kind)
    expected = mcscf.CASCI(mf, 5, 2).kernel()[0]
    assert abs(expected - mcscf.CASCI(mean_field(LIH), 5, 2).kernel()[0]) > 2e-6
    assert NOMAGIC(mf, 10, frozen=1).kernel() == pytest.approx(expected, abs=1e-7)


def test_a_core_potential():
    mf = mean_field("Na 0 0 0; H 0 0 1.9", {"Na": "lanl2dz", "H": "sto-3g"}, ecp={"Na": "lanl2dz"})
    assert NOMAGIC(mf, 12).kernel() == pytest.approx(exact_levels(mf)[0], abs=1e-7)


def test_a_model_hamiltonian_in_pyscf_s_clothes(tmp_path):
    molecule = gto.M(verbose=0)
    molecule.nelectron, molecule.incore_anyway = 4, True
    hopping, repulsion = -np.eye(4, k=1) - np.eye(4, k=-1), np.zeros((4,) * 4)
    np.fill_diagonal(repulsion, 2.0)
    mf = scf.RHF(molecule)
    mf.get_hcore, mf.get_ovlp, mf._eri = lambda *_: hopping, lambda *_: np.eye(4), ao2mo.restore(8, repulsion, 4)
    calc = NOMAGIC(mf.run(), 30, out=tmp_path / "hubbard.h5").run()
    assert calc.e_tot == pytest.approx(fci.direct_spin1.kernel(hopping, repulsion, 4, 4)[0], abs=1e-7)
    assert nomagic.load(tmp_path / "hubbard.h5").energy == calc.e_tot


def test_a_nearly_dependent_basis_warns_and_stays_variational():
    shells = [[0, [exponent, 1.0]] for exponent in (0.4, 2.0, 2.000001)]
    molecule = gto.M(atom="He 0 0 0", basis={"He": shells}, verbose=0)
    with pytest.warns(nomagic.NomagicWarning, match="linearly dependent"):
        energy = NOMAGIC(scf.RHF(molecule).run(), 8).kernel()
    assert energy == pytest.approx(exact_levels(mean_field("He 0 0 0", {"He": shells[:2]}))[0], abs=1e-6)


def test_an_unconverged_mean_field_warns_and_still_gives_fci():
    mf = scf.RHF(gto.M(atom=H4, verbose=0)).run(max_cycle=1)
    with pytest.warns(nomagic.NomagicWarning, match="did not converge"):
        assert NOMAGIC(mf, 30).kernel() == pytest.approx(exact_energy(H4), abs=1e-7)


def test_verbose_sets_what_is_printed():
    logs = [io.StringIO() for _ in range(3)]
    for level, log in zip((0, 3, 4), logs, strict=True):
        NOMAGIC(mean_field(H2), 2).set(verbose=level, stdout=log).run()
    assert not logs[0].getvalue()
    assert logs[1].getvalue().startswith("E(NOMAGIC")
    assert "grow" in logs[2].getvalue()


def test_oscillator_strengths_and_spins_of_the_roots():
    mf = mean_field(H2, "6-31g")
    found = NOMAGIC(mf, 16, roots=3).run().result.properties
    energies, vectors = fci.direct_spin1.FCI().kernel(*mo_integrals(mf), 4, (1, 1), nroots=3)
    positions = mf.mo_coeff.T @ mf.mol.intor("int1e_r") @ mf.mo_coeff
    moment = np.tensordot(positions, fci.direct_spin1.trans_rdm1(vectors[2], vectors[0], 4, (1, 1)))
    assert found["s2_roots"] == pytest.approx([0, 2, 0], abs=1e-5)
    assert found["excitation_energies_ev"] == pytest.approx((energies[1:] - energies[0]) * 27.211386, abs=1e-4)
    assert found["oscillator_strengths"] == pytest.approx(
        [0, 2 / 3 * (energies[2] - energies[0]) * moment @ moment], abs=1e-4
    )


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda mf: NOMAGIC(mf.mol), "mean field"),
        (lambda mf: NOMAGIC(mf.to_ghf()), "RHF, ROHF or UHF"),
        (lambda mf: NOMAGIC(mf, 0), "at least 1"),
        (lambda mf: NOMAGIC(mf, frozen=1), "no electrons"),
        (lambda mf: NOMAGIC(mf, frozen=[7]), "frozen"),
        (lambda mf: NOMAGIC(mf, 3000, max_memory=2000), "fewer components"),
    ],
)
def test_refusals(build, cause):
    with pytest.raises(nomagic.InputError, match=cause):
        build(mean_field(H2)).run()
