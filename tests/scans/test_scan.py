import csv

import numpy as np
import pytest
from pyscf import gto, mcscf
from scipy.spatial.transform import Rotation
from truth import evaluate_file, evaluate_state, exact_energy, invoke, invoke_json, mean_field

import nomagic
from nomagic.chemistry.system import Molecule
from nomagic.scans import driver
from nomagic.scans.path import parse_values
from nomagic.scans.points import Pool

pytestmark = [pytest.mark.usefixtures("no_search"), pytest.mark.filterwarnings("ignore:.*spin-contaminated")]

LIH = "Li 0 0 0; H 0 0 {R}"
H2 = "H 0 0 0; H 0 0 {R}"


@pytest.fixture(scope="module")
def curve():
    return nomagic.scan(LIH, "2.0:1.4:-0.2", components=4, threads=2)


def test_the_union_lies_between_fci_and_the_local_energy(curve):
    assert [point.value for point in curve.points] == [2.0, 1.8, 1.6, 1.4]
    for point in curve.points:
        assert exact_energy(LIH.format(R=point.value)) - 1e-9 < point.union_energy < point.local_energy - 1e-6
        assert point.components <= 4 < point.rank <= 16
        assert evaluate_state(point.wavefunction, gto.M(atom=LIH.format(R=point.value))) == pytest.approx(
            (1, point.local_energy), abs=1e-9
        )


def test_the_union_state_is_an_ordinary_state_and_can_be_compressed(curve, tmp_path):
    curve.save(tmp_path / "scan.h5")
    molecule = gto.M(atom=LIH.format(R=1.8))
    whole = invoke_json("extract", tmp_path / "scan.h5", "--value", 1.8, "--out", tmp_path / "whole.h5")
    assert evaluate_file(tmp_path / "whole.h5", molecule) == pytest.approx((1, curve.points[1].union_energy), abs=1e-9)
    small = invoke_json("extract", tmp_path / "scan.h5", "--value", 1.8, "-n", 6, "--out", tmp_path / "small.h5")
    assert (whole["components"], small["components"]) == (16, 6)
    assert evaluate_file(tmp_path / "small.h5", molecule) == pytest.approx((1, small["energy"]), abs=1e-9)
    assert small["energy"] < curve.points[1].local_energy


def test_a_dependent_pool_keeps_its_rank_and_stays_exact():
    for point in nomagic.scan(H2, [0.7, 0.7, 0.7001, 1.0, 5.0], components=4).points:
        assert point.rank <= 4
        assert point.union_energy == pytest.approx(exact_energy(H2.format(R=point.value)), abs=1e-9)


def test_a_window_and_a_frozen_core():
    found = nomagic.scan(LIH, "1.4:2.0:0.2", components=2, window=1, frozen_core=True)
    assert [point.pool for point in found.points] == [(0, 1), (0, 1, 2), (1, 2, 3), (2, 3)]
    for index, point in enumerate(found.points):
        mf = mean_field(LIH.format(R=point.value))
        assert mcscf.CASCI(mf, 5, 2).kernel()[0] - 1e-8 < point.union_energy <= point.local_energy
        assert evaluate_state(found.union_state(index).wavefunction, mf.mol) == pytest.approx(
            (1, point.union_energy), abs=1e-8
        )


def test_determinants_turn_with_a_rotated_frame(tmp_path):
    positions, symbols = np.array([[0, 0, 0], [0, 0.8, 0.6], [0, -0.7, 0.6]]), "OHH"
    frames = [positions, Rotation.random(random_state=0).apply(positions) + 1]
    text = "".join(
        "3\n\n" + "".join(f"{s} {x} {y} {z}\n" for s, (x, y, z) in zip(symbols, frame, strict=True)) for frame in frames
    )
    (tmp_path / "path.xyz").write_text(text)
    found = nomagic.scan(tmp_path / "path.xyz", components=2)
    first, second = found.points
    assert first.union_energy == pytest.approx(second.union_energy, abs=1e-7)
    system = Molecule.at(second.geometry, found.settings.molecule)
    pool = Pool(system, second, found.settings)
    moved = pool.wavefunction(pool.carry([first]), first.wavefunction.coefficients)
    assert evaluate_state(moved, system.molecule) == pytest.approx((1, first.local_energy), abs=1e-6)


def test_a_failed_point_is_named_and_a_resume_repeats_only_it(tmp_path, monkeypatch):
    solved, broken, original = [], {1.0}, driver._solve

    def fragile(point, *others):
        solved.append(point.value)
        if point.value in broken:
            raise RuntimeError("out of luck")
        return original(point, *others)

    monkeypatch.setattr(driver, "_solve", fragile)
    options = {"components": 2, "basis": "6-31g", "out": tmp_path / "scan.h5", "resume": True}
    with pytest.warns(nomagic.NomagicWarning) as caught:
        first = nomagic.scan(H2, [0, 0.8, 1.0, 1.2], **options)
    assert [str(item.message)[:22] for item in caught] == ["the point at 0 failed:", "the point at 1 failed:"]
    assert [point.union_energy is None for point in first.points] == [True, False, True, False]
    solved.clear()
    broken.clear()
    with pytest.warns(nomagic.NomagicWarning, match="on top of each other"):
        second = nomagic.scan(H2, [0, 0.8, 1.0, 1.2], **options)
    assert solved == [1.0]
    assert {point.pool for point in second.points[1:]} == {(1, 2, 3)}
    with pytest.raises(nomagic.InputError, match="other basis: 6-31g there, sto-3g here"):
        nomagic.scan(H2, [0, 0.8, 1.0, 1.2], **options | {"basis": "sto-3g"})


def test_table_json_csv_and_picture(tmp_path):
    found = invoke_json(
        "scan", H2, "--values", "0.7:0.9:0.1", "-n", 2, "--out", tmp_path / "s.h5", "--csv", tmp_path / "s.csv"
    )
    assert invoke_json("show", tmp_path / "s.h5") == found
    rows = list(csv.DictReader((tmp_path / "s.csv").read_text().splitlines()))
    assert [float(row["union_energy"]) for row in rows] == [point["union_energy"] for point in found["points"]]
    assert f"{found['points'][2]['union_energy']:.8f}" in invoke("show", tmp_path / "s.h5").stdout
    axes = nomagic.plot(nomagic.load(tmp_path / "s.h5")).axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("R (Å)", "Energy (hartree)")
    assert axes.lines[2].get_ydata().tolist() == [point["union_energy"] for point in found["points"]]


def test_a_range_includes_its_end():
    assert parse_values("2.61:4.17:0.04")[10::29] == [3.01, 4.17]
    assert parse_values("1:1:0.1") == [1]


@pytest.mark.parametrize(
    ("geometry", "values", "cause"),
    [
        (H2, "2:1:0.1", "empty"),
        (H2, "1:2:0", "step of zero"),
        (H2, "1:2", "START:STOP:STEP"),
        (H2, "1:2:1e-9", "limit"),
        (H2, None, "--values"),
        (H2.format(R=1), "1:2:1", "placeholder"),
        ("2\n\nH 0 0 0\nF 0 0 1\n2\n\nF 0 0 0\nH 0 0 1\n", None, "frame 2 are in another order"),
        ("2\n\nH 0 0 0\nF 0 0 1\n2\n\nH 0 0 0\nH 0 0 1\n", None, "frame 2 differ"),
    ],
)
def test_refusals(geometry, values, cause, tmp_path):
    if "\n" in geometry:
        (tmp_path / "path.xyz").write_text(geometry)
    with pytest.raises(nomagic.InputError, match=cause):
        nomagic.scan(tmp_path / "path.xyz" if "\n" in geometry else geometry, values)
