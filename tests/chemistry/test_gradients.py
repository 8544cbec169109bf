import numpy as np
import pytest
from pyscf import mcscf, scf
from truth import H2, H4, LIH, mean_field

import nomagic
from nomagic import NOMAGIC

pytestmark = [pytest.mark.usefixtures("no_search"), pytest.mark.filterwarnings("ignore:.*spin-contaminated")]


def slope(energy, molecule, direction, step=2e-3):
    ends = [
        energy(molecule.set_geom_(molecule.atom_coords() + s * direction, "bohr", inplace=False)) for s in (step, -step)
    ]
    return (ends[0] - ends[1]) / (2 * step)


@pytest.mark.parametrize(
    ("atom", "kind", "spin", "frozen", "options"),
    [
        (H4, scf.RHF, 0, 0, {}),
        (H4, scf.UHF, 2, 0, {}),
        (H4, scf.ROHF, 2, 0, {}),
        (LIH, scf.RHF, 0, 1, {}),
        (LIH, lambda molecule: scf.RHF(molecule).x2c(), 0, 0, {"project": True}),
    ],
)
def test_an_exact_state_has_the_gradient_of_fci(atom, kind, spin, frozen, options):
    mf = mean_field(atom, kind=kind, spin=spin)

    def exact(molecule):
        field = (scf.ROHF if spin else kind)(molecule).run(conv_tol=1e-12)
        return mcscf.CASCI(field, molecule.nao - frozen, molecule.nelectron - 2 * frozen).kernel()[0]

    direction = np.random.default_rng(0).normal(size=(mf.mol.natm, 3)) / 3
    gradient = NOMAGIC(mf, 30, frozen, **options).run().nuc_grad_method().kernel()
    assert np.vdot(gradient, direction) == pytest.approx(slope(exact, mf.mol, direction), abs=1e-5)


@pytest.mark.parametrize(
    ("atom", "basis", "ndet", "frozen"),
    [(LIH, "6-31g", 3, 0), (H4, "6-31g", 6, 0), ("F 0 0 0; H 0 0 1", "6-31g", 4, 1)],
)
def test_an_inexact_state_has_the_slope_of_its_relaxed_energy(atom, basis, ndet, frozen):
    calc = NOMAGIC(mean_field(atom, basis), ndet, frozen, search=False).run()
    direction = np.random.default_rng(0).normal(size=(calc.mol.natm, 3)) / 2
    gradient = calc.nuc_grad_method().kernel()
    expected = slope(lambda molecule: calc.as_scanner()(molecule), calc.mol, direction)
    assert np.vdot(gradient, direction) == pytest.approx(expected, abs=1e-4)


def test_geometric_finds_the_fci_bond_length():
    from pyscf.geomopt.geometric_solver import optimize

    mf = mean_field("H 0 0 0; H 0 0 0.9", "6-31g")
    ours, exact = (optimize(method).atom_coords() for method in (NOMAGIC(mf, 4), mcscf.CASCI(mf, 4, 2)))
    assert np.linalg.norm(ours[1] - ours[0]) == pytest.approx(np.linalg.norm(exact[1] - exact[0]), abs=1e-3)


def test_what_is_not_supported_is_refused():
    shifted = mean_field(H2)
    core = shifted.get_hcore() + np.diag([0.1, 0])
    shifted.get_hcore = lambda *_: core
    for calc, cause in (
        (NOMAGIC(mean_field(H2, kind=lambda molecule: scf.RHF(molecule).density_fit())), "density fitting"),
        (NOMAGIC(shifted), "of your own"),
        (NOMAGIC(mean_field(LIH, spin=2), frozen=1), "frozen core"),
        (NOMAGIC(mean_field(LIH), frozen=[5]), "frozen virtual"),
        (NOMAGIC(mean_field(H2), roots=2), "roots"),
    ):
        with pytest.raises(nomagic.InputError, match=cause):
            calc.nuc_grad_method().kernel()
