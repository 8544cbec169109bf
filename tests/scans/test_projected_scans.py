import h5py
import pytest
from pyscf import gto
from truth import exact_spin_levels, invoke, invoke_json, judged, mean_field

import nomagic

pytestmark = pytest.mark.usefixtures("no_search", "no_exact")

CHAIN = "H 0 0 -{R}; H 0 0 -0.5; H 0 0 0.5; H 0 0 {R}"
BENT = "Be 0 0 0; H 0 1.4 {z}; H 0 -1.4 {z}"


def as_version_1_reads(path, copy):
    """The scan without what was added to the format since: a union over all stored determinants."""
    with h5py.File(path) as source, h5py.File(copy, "w") as target:
        assert source.attrs["format_version"] == 1
        target.attrs.update({name: value for name, value in source.attrs.items() if name != "solver"})
        source.copy("points", target)
        for point in target["points"].values():
            del point.attrs["notes"]
    return nomagic.load(copy)


@pytest.mark.filterwarnings("ignore::nomagic.NomagicWarning")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"project": True},
        {"sector": "B1u,odd"},
        {"multiplicity": 1},
        {"multiplicity": 3, "project": True},
        {"project_spin": True},
        {"project_spin": True, "multiplicity": 3, "spin": 0, "project": True},
    ],
)
def test_every_point_is_the_state_that_it_claims(options, tmp_path):
    nomagic.scan(CHAIN, [1.8, 2.4], components=2, complement=1, out=tmp_path / "s.h5", **options)
    curve = nomagic.load(tmp_path / "s.h5")
    for point in curve.points:
        spin = options.get("spin", options.get("multiplicity", 1) - 1)
        molecule, whole = gto.M(atom=CHAIN.format(R=point.value), spin=spin), curve.union_state(point.index)
        assert judged(point.wavefunction, molecule)[:2] == pytest.approx((1, point.local_energy), abs=1e-8)
        assert judged(whole.wavefunction, molecule) == pytest.approx((1, point.union_energy, point.s2), abs=1e-7)
        assert point.union_energy <= point.local_energy
        assert curve.to_dict()["points"][point.index]["s2"] == point.s2
    if "project_spin" in options:
        assert point.s2 == pytest.approx((options.get("multiplicity", 1) ** 2 - 1) / 4, abs=1e-9)
    else:
        plain = as_version_1_reads(tmp_path / "s.h5", tmp_path / "old.h5").union_state(1)
        assert judged(plain.wavefunction, molecule)[:2] == pytest.approx((1, point.union_energy), abs=1e-7)


def test_a_path_whose_symmetry_changes(tmp_path):
    curve = nomagic.scan(BENT, [0, 0.3], components=2, project=True, frozen_core=True, out=tmp_path / "s.h5")
    assert [point["sector"] for point in curve.to_dict()["points"]] == ["Ag,even", "A1,even"]
    whole = nomagic.load(tmp_path / "s.h5").union_state(0)
    expected = 1, curve.points[0].union_energy
    assert judged(whole.wavefunction, gto.M(atom=BENT.format(z=0)))[:2] == pytest.approx(expected, abs=1e-8)
    with h5py.File(tmp_path / "s.h5") as file:
        assert file.attrs["format_version"] == 2


def test_the_command_follows_a_triplet_and_compresses_it(tmp_path):
    arguments = ["scan", CHAIN, "--values", "1.8,2.4", "-n", 4, "--multiplicity", 3, "--out", tmp_path / "s.h5"]
    found = invoke_json(*arguments, "--project-spin", "--project")
    exact = exact_spin_levels(mean_field(CHAIN.format(R=2.4)), 3)[0]
    assert found["points"][1]["union_energy"] == pytest.approx(exact, abs=1e-6)
    assert "<S^2>" in invoke("show", tmp_path / "s.h5").stdout
    compact = invoke_json("extract", tmp_path / "s.h5", "--value", 2.4, "-n", 4)
    assert (compact["energy"], compact["s2"]) == pytest.approx((exact, 2), abs=1e-5)
    assert "other project spin" in invoke(*arguments, "--project", "--resume").stderr
