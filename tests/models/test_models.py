import numpy as np
import pytest
from truth import invoke, invoke_json

import nomagic
from nomagic import models

pytestmark = [
    pytest.mark.usefixtures("no_search", "no_exact"),
    pytest.mark.filterwarnings("ignore:.*spin-contaminated"),
]


@pytest.mark.parametrize(
    ("arguments", "exact"),
    [
        ("ising --sites 4 --periodic", -2 / np.sin(np.pi / 8)),
        ("ising --sites 2 --coupling 3 --field 2", -5),
        ("ising --sites 3 --field 0", -2),
        ("heisenberg --sites 2x2 --periodic", -8),
        ("heisenberg --edges 0-1,1-2,2-0,1-0", -3),
        ("xxz --sites 4 --anisotropy 0", -2 * np.sqrt(5)),
        ("hubbard --sites 2 --interaction 3", -1),
        ("hubbard --sites 6 --periodic --interaction 0 --electrons 3,1", -6),
        ("hubbard --sites 2 --hopping 0", 0),
        ("bose-hubbard --sites 2 --interaction 3", -1),
        ("bose-hubbard --sites 5 --periodic --interaction 0 --particles 300", -600),
        ("oscillators --potential q0^4 --levels 60", 0.8037706512),
    ],
)
def test_closed_forms(arguments, exact):
    assert invoke_json("model", *arguments.split(), "-n", 16)["energy"] == pytest.approx(exact, abs=1e-6)


def test_coupled_oscillators_have_the_energy_of_their_normal_modes():
    frequencies = np.sqrt(np.arange(1, 4) / 2)
    stiffness = np.diag(frequencies) + 0.1 * (1 - np.eye(3))
    exact = np.sqrt(np.linalg.eigvals(np.diag(frequencies) @ stiffness).real).sum() / 2
    assert -1e-10 < nomagic.solve(models.coupled_oscillators(3), 10).energy - exact < 1e-7


def test_henon_heiles_follows_perturbation_theory():
    result = nomagic.solve(models.henon_heiles(coupling=0.02), 12, roots=3)
    assert result.energy == pytest.approx(1 - 0.02**2 / 9, abs=1e-7)
    assert result.energies[1] == pytest.approx(result.energies[2], abs=1e-7)


def test_an_edge_file(tmp_path):
    (tmp_path / "edges").write_text("# a triangle\r\n0 1\r\n1,2\r\n2\t0\r\n", encoding="utf-16")
    assert invoke_json("model", "heisenberg", "--edges", tmp_path / "edges", "-n", 8)["energy"] == pytest.approx(-3)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("potts --sites 3", "unknown model"),
        ("ising", "--sites"),
        ("ising --sites 0", "at least 1"),
        ("ising --sites 1000x1000", "limit"),
        ("ising --sites 3 --hopping 1", "--hopping does not apply"),
        ("ising --sites 3 --field nan", "must be a finite number"),
        ("ising --edges 1-1", "two different sites"),
        ("hubbard --sites 2 --electrons 5", "electrons"),
        ("hubbard --sites 10000", "needs about"),
        ("oscillators --potential q0^", "cannot read"),
    ],
)
def test_refusals(arguments, cause):
    outcome = invoke("model", *arguments.split(), "-n", 2)
    assert outcome.exit_code == 2
    assert cause in outcome.stderr
