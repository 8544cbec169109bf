"""The frozen core is the atoms' own, whichever orbitals lie lowest."""

from unittest.mock import patch

import numpy as np
import pytest
from pyscf import gto, mcscf, scf
from pyscf.data.elements import chemcore
from truth import invoke, mean_field

import nomagic
from nomagic import InputError
from nomagic.chemistry.cores import core_orbitals, core_size, describe_core

pytestmark = [pytest.mark.usefixtures("no_search"), pytest.mark.filterwarnings("ignore:.*spin-contaminated")]

PAIR = "Al 0 0 0; Be 0 0 {}"
ION = {"charge": 1, "frozen_core": True}


def on_first_atom(field, spin=None):
    """Its five lowest orbitals, by Mulliken's populations."""
    orbitals = field.mo_coeff if spin is None else field.mo_coeff[spin]
    populations = (orbitals * (field.get_ovlp() @ orbitals))[: field.mol.aoslice_by_atom()[0, 3]].sum(axis=0)
    return np.flatnonzero(populations > 0.9)[:5].tolist()


@pytest.mark.parametrize(
    ("atom", "basis", "ecp", "described"),
    [
        ("N 0 0 0; N 0 0 1.1; ghost-Ne 0 0 3", "6-31g", None, "2 x N 1s"),
        ("I 0 0 0; Li 0 0 2.4", "def2-svp", {"I": "def2-svp"}, "I 4s 4p"),
        ("Cl 0 0 0; F 0 0 1.6", "lanl2dz", {"Cl": "lanl2dz"}, "F 1s"),
        ("Li 0 0 0; H 0 0 1.6", "sto-3g", None, "none"),
    ],
)
def test_shells(atom, basis, ecp, described):
    field = mean_field(atom, basis, ecp=ecp)
    assert (describe_core(field.mol), core_size(field.mol)) == (described, chemcore(field.mol))
    assert core_orbitals(field)[0] == list(range(chemcore(field.mol)))


@pytest.mark.parametrize(("basis", "cart"), [("sto-3g", False), ("6-31g*", True)])
def test_a_core_above_a_valence_orbital(basis, cart):
    closed = mean_field(PAIR.format(3), basis, charge=1, cart=cart)
    assert core_orbitals(closed)[0] == on_first_atom(closed) != [0, 1, 2, 3, 4]
    restricted, unrestricted = (mean_field(PAIR.format(3), basis, kind, spin=1) for kind in (scf.ROHF, scf.UHF))
    assert core_orbitals(restricted) == [on_first_atom(restricted)] * 2
    assert core_orbitals(unrestricted) == [on_first_atom(unrestricted, spin) for spin in (0, 1)]


def test_an_empty_core_is_refused():
    field = mean_field("Ne 0 0 0", "6-31g").copy()
    field.mo_occ = np.roll(field.mo_occ, 1)
    with pytest.raises(InputError, match="does not fill"):
        core_orbitals(field)


def test_the_energy_and_the_gradient():
    def run(length, **options):
        return nomagic.solve(PAIR.format(length), 2, tolerance=1e-11, rounds=0, **ION, **options)

    field, found = mean_field(PAIR.format(3), charge=1), run(3, gradient=True)
    core = on_first_atom(field)
    orbitals = np.hstack([field.mo_coeff[:, core], np.delete(field.mo_coeff, core, axis=1)])
    cas = mcscf.CASCI(field, 9, 6)
    one_body, constant = cas.get_h1eff(orbitals)
    vector = found.wavefunction.ci_vector(orbitals[:, 5:])
    energy = cas.fcisolver.energy(one_body, cas.get_h2eff(orbitals), vector, 9, 6) + constant
    assert found.energy == pytest.approx(energy, abs=1e-7)
    slope = (run(3.002, start=found).energy - run(2.998, start=found).energy) / 0.004 * gto.mole.param.BOHR
    assert found.properties["gradient"][1][2] == pytest.approx(slope, abs=2e-6)
    assert "Frozen core  Al 1s 2s 2p" in found.summary()
    assert nomagic.solve(field, 1, frozen_core=True, project=True).problem.description["frozen_orbitals"]


def test_work_that_froze_the_lowest_orbitals_is_not_resumed(tmp_path):
    scan = {"values": [3.0], "components": 1, "threads": 1, "out": tmp_path / "scan.h5", **ION}
    with (
        patch("nomagic.chemistry.system.core_orbitals", return_value=[[0, 1, 2, 3, 4]] * 2),
        patch("nomagic.chemistry.system.describe_core", return_value=""),
    ):
        nomagic.solve(PAIR.format(3.0), 1, out=tmp_path / "run.h5", **ION)
        saved = nomagic.scan(PAIR.format("{R}"), **scan)
    del saved.points[0].notes["frozen_core"]
    saved.save(scan["out"], force=True)
    with pytest.raises(InputError, match=r"frozen orbitals: the lowest there, the atoms' cores \(Al 1s 2s 2p\) here"):
        nomagic.solve(PAIR.format(3.0), 1, out=tmp_path / "run.h5", resume=True, **ION)
    with pytest.raises(InputError, match="froze the lowest orbitals"):
        nomagic.scan(PAIR.format("{R}"), resume=True, **scan)


def test_scans_and_ladders_say_what_is_frozen():
    flags = "--frozen-core", "-n", 1, "--threads", 1
    assert "Frozen core: F 1s" in invoke("scan", "F 0 0 0; H 0 0 {R}", "--values", "1.0", *flags).stdout
    assert "Frozen core: F 1s" in invoke("ladder", "F 0 0 0; H 0 0 2", *flags).stdout
