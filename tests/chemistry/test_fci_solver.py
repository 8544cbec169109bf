import numpy as np
import pytest
from pyscf import mcscf
from truth import LIH, WATER, mean_field

import nomagic

pytestmark = pytest.mark.usefixtures("no_search")


def both(build, ndet=24):
    ours, exact = build(), build()
    ours.fcisolver = nomagic.FCISolver(ndet=ndet)
    return ours, exact


@pytest.mark.parametrize(("symmetry", "spin"), [(False, 0), (True, 0), (False, 2)])
def test_casscf_equals_pyscf_s(symmetry, spin):
    mf = mean_field(WATER, "6-31g", symmetry=symmetry, spin=spin)
    ours, exact = both(lambda: mcscf.CASSCF(mf, 4, 4).set(natorb=True))
    assert ours.kernel()[0] == pytest.approx(exact.kernel()[0], abs=1e-5)
    assert ours.converged
    np.testing.assert_allclose(ours.make_rdm1(), exact.make_rdm1(), atol=5e-3)


def test_casci_with_several_roots():
    mf = mean_field(LIH)
    ours, exact = both(lambda: mcscf.CASCI(mf, 3, 2))
    ours.fcisolver.nroots = exact.fcisolver.nroots = 3
    assert ours.kernel()[0] == pytest.approx(exact.kernel()[0], abs=1e-6)


def test_state_averaging_and_a_fixed_spin():
    mf = mean_field(LIH, "6-31g")
    ours, exact = (cas.fix_spin_(ss=0).state_average_([0.5, 0.5]) for cas in both(lambda: mcscf.CASSCF(mf, 2, 2)))
    assert ours.kernel()[0] == pytest.approx(exact.kernel()[0], abs=1e-5)


@pytest.mark.parametrize(("atoms", "space", "roots"), [("O 0 0 0; O 0 0 1.2", (6, 8), 1), (WATER, (4, 4), 3)])
def test_a_fixed_spin_keeps_lower_triplets_out(atoms, space, roots):
    mf = mean_field(atoms)
    ours, exact = (cas.fix_spin_(shift=1, ss=0) for cas in both(lambda: mcscf.CASCI(mf, *space), ndet=36))
    ours.fcisolver.nroots = exact.fcisolver.nroots = roots
    assert ours.kernel()[0] == pytest.approx(exact.kernel()[0], abs=1e-5)


def test_a_second_call_starts_from_the_first_state():
    cas = both(lambda: mcscf.CASCI(mean_field(WATER), 6, 8), ndet=4)[0].run()
    cold = cas.e_tot
    assert cas.kernel(ci0=cas.ci)[0] <= cold + 1e-12
    assert [entry.components for entry in cas.fcisolver.result.history] == [4]
