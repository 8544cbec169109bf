import json
import os
import signal
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from pyscf import gto, mcscf, scf
from truth import H4, LIH, ONE_THREAD, exact_spin_levels, hydrogens, invoke, invoke_json, mean_field, run_process

import nomagic
from nomagic import models

pytestmark = [pytest.mark.usefixtures("no_search"), pytest.mark.filterwarnings("ignore::nomagic.NomagicWarning")]
SHORT = {"walkers": 16, "max_steps": 40}


@cache
def one_determinant():
    return nomagic.solve(mean_field(H4), 1)


@pytest.fixture
def state(tmp_path):
    one_determinant().save(tmp_path / "state.h5")
    return tmp_path / "state.h5"


EXACT_TRIALS = {
    "closed shell": lambda: nomagic.solve(H4, 16),
    "both projections": lambda: nomagic.solve(hydrogens(4, 1.5), 12, project=True, project_spin=True),
    "open shell": lambda: nomagic.solve(hydrogens(3, 1.2), 6, spin=1),
    "more beta": lambda: nomagic.solve(hydrogens(3, 1.2), 6, spin=-1),
    "one electron": lambda: nomagic.solve("H 0 0 0; H 0 0 1", 1, charge=1, spin=1, basis="6-31g"),
    "frozen and fitted": lambda: nomagic.solve(LIH, 8, frozen_core=True, density_fit=True),
    "a ladder's triplet": lambda: nomagic.ladder(hydrogens(4, 2.0), 8, 3).state(3),
    "a triplet with S_z = 0": lambda: nomagic.solve("H 0 0 0; H 0 0 2", 2, sector="odd"),
    "Hubbard": lambda: nomagic.solve(models.hubbard(models.chain(6, periodic=True), (1, 1)), 6, project=True),
    "free electrons": lambda: nomagic.solve(models.hubbard(models.chain(6), interaction=0), 1),
}


@pytest.mark.parametrize("name", EXACT_TRIALS)
def test_an_exact_trial_gives_zero_variance(name):
    result = EXACT_TRIALS[name]()
    found = nomagic.afqmc(result, **SHORT)
    assert found.trace.energy == pytest.approx(result.energy, abs=3e-5)
    assert found.notes["multiplicity"] == round(np.sqrt(4 * result.properties["s2"] + 1))


def test_a_poor_trial_is_improved_and_the_target_is_met():
    field = mean_field(H4)
    found, exact = (
        nomagic.afqmc(one_determinant(), target_error=2e-3, walkers=32, time_step=0.02),
        exact_spin_levels(field, 1)[0],
    )
    assert (found.stop_reason, found.reliable, found.doubts()) == ("target error", True, [])
    assert abs(found.energy - exact) < 6e-3 < 0.2 * (found.trial_energy - exact)
    assert found.error <= 2e-3
    assert found.equilibration_steps * found.time_step >= 2


def test_a_frozen_core_radical_from_uhf_is_refused_and_from_rohf_is_not():
    molecule = gto.M(atom="Be 0 0 0; H 0 0 1.3", spin=1, verbose=0)
    with pytest.raises(nomagic.InputError, match="start from RHF or ROHF"):
        nomagic.afqmc(nomagic.solve(scf.UHF(molecule).run(), 2, frozen=1))
    field = scf.ROHF(molecule).run()
    found = nomagic.afqmc(field.NOMAGIC(12, frozen=1).run(), **SHORT)
    assert found.energy == pytest.approx(mcscf.CASCI(field, 5, 3).kernel()[0], abs=3e-4)


def test_a_resumed_run_is_the_same_run_and_nothing_else_is_touched(state, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before = np.random.get_state()[1].copy()
    whole = nomagic.afqmc(state, walkers=16, max_steps=80, seed=5)
    assert os.listdir() == ["state.h5"]
    assert np.array_equal(np.random.get_state()[1], before)
    nomagic.afqmc(state, seed=5, out="run.h5", **SHORT)
    resumed = invoke_json("afqmc", state, "--max-steps", 80, "-o", "run.h5", "--resume", "--plot", "run.png")
    assert (resumed["energy"], resumed["steps"], resumed["walkers"]) == (pytest.approx(whole.energy, abs=1e-10), 80, 16)
    assert resumed["trial_energy"] == one_determinant().energy
    assert invoke_json("show", "run.h5") == resumed
    assert "not a bound" in invoke("show", "run.h5").stdout
    assert sorted(os.listdir()) == ["run.h5", "run.png", "state.h5"]
    assert nomagic.afqmc(state, walkers=16, max_steps=80, seed=6).energy != whole.energy
    for changed, cause in ((state, "time_step = 0.02"), (nomagic.solve(mean_field(H4), 2), "another trial")):
        with pytest.raises(nomagic.InputError, match=cause):
            nomagic.afqmc(changed, out="run.h5", resume=True, time_step=0.02 if changed is state else None)


def test_ctrl_c_loses_nothing(state, tmp_path):
    def interrupt(now):
        if now.steps == 30:
            signal.raise_signal(signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(nomagic.Interrupted) as early:
        nomagic.afqmc(state, walkers=8, out=tmp_path / "run.h5", progress=interrupt)
    signal.signal(signal.SIGINT, previous)
    assert nomagic.load(tmp_path / "run.h5").to_dict() == early.value.result.to_dict()
    assert early.value.result.steps == 30


@pytest.mark.parametrize(
    ("options", "doubt"),
    [(SHORT, "too short"), ({"walkers": 4, "max_steps": 40}, "few walkers"), (SHORT | {"time_step": 3.0}, "unhealthy")],
)
def test_warnings(options, doubt):
    with pytest.warns(nomagic.NomagicWarning, match=doubt):
        nomagic.afqmc(one_determinant(), **options)


@pytest.mark.parametrize(
    ("source", "options", "cause"),
    [
        (lambda: nomagic.solve(models.heisenberg(models.chain(2)), 2), {}, "only determinants"),
        (lambda: nomagic.solve(models.hubbard(models.chain(6), interaction=-2), 1), {}, "attractive"),
        (lambda: nomagic.ladder("H 0 0 0; H 0 0 2", 2), {}, "nomagic extract"),
        (lambda: mean_field(H4).NOMAGIC(), {}, "no result yet"),
        (one_determinant, {"walkers": 10**9}, "fewer walkers"),
        (one_determinant, {"walkers": 1}, "at least 2"),
        (one_determinant, {"time_step": 0}, "positive"),
        (one_determinant, {"timestep": 0.01}, "did you mean 'time_step'"),
        (one_determinant, {"resume": True}, "needs the file"),
    ],
)
def test_refusals(source, options, cause):
    with pytest.raises(nomagic.InputError, match=cause):
        nomagic.afqmc(source(), **options)


def test_without_the_extra_one_message_says_how_to_get_it(state):
    script = "import sys; sys.modules['ipie'] = None; from nomagic import *; from nomagic.cli.main import main; main()"
    outcome = subprocess.run([sys.executable, "-c", script, "afqmc", state], capture_output=True, text=True)
    assert outcome.returncode == 2
    assert outcome.stderr == "error: AFQMC needs ipie: install it with `pip install 'nomagic[afqmc]'`\n"


def test_two_ranks_share_one_population(state, tmp_path):
    launcher, out = [str(Path(sys.executable).with_name("mpiexec")), "-n", "2"], tmp_path / "run.h5"
    outcome = run_process("afqmc", state, "--max-steps", 400, "--json", "-o", out, prefix=launcher)
    found = json.loads(outcome.stdout)
    assert found["walkers"] == 256
    assert len(np.unique(nomagic.load(out).population.weights)) > 200  # the ranks draw different numbers
    assert found["energy"] == pytest.approx(exact_spin_levels(mean_field(H4), 1)[0], abs=0.015)
    assert nomagic.afqmc(state, out=out, resume=True, max_steps=410).steps == 410


ALONE = """
import os, sys, nomagic
from nomagic.cli.main import app
from typer.testing import CliRunner

rank, state = os.environ["PMI_RANK"], sys.argv[1]
os.mkdir(rank), os.chdir(rank)
if rank == "0":
    CliRunner().invoke(app, ["afqmc", state, "--walkers", "16", "--max-steps", "40", "--out", "run.h5"])
else:
    trial = nomagic.AFQMCTrial(nomagic.load(state))
    from ipie.qmc.afqmc import AFQMC

    driver = AFQMC.build(trial.nelec, trial.hamiltonian, trial, walkers=trial.walkers(4), num_walkers=4, num_blocks=1)
    driver.run(verbose=False)
    assert driver.params.total_num_walkers == 4
    assert isinstance(driver.mpi_handler.comm, nomagic.monte_carlo.adapter.OneProcess)
nomagic.export(nomagic.load(state), "ipie", "trial.h5")
assert "mpi4py.MPI" not in sys.modules
"""


def test_copies_with_mpi_switched_off_run_on_their_own(state, tmp_path):
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", "2", sys.executable, "-c", ALONE, state]
    subprocess.run(launcher, env=ONE_THREAD | {"NOMAGIC_MPI": "0"}, cwd=tmp_path, timeout=120, check=True)
    assert nomagic.load(tmp_path / "0/run.h5").energy == pytest.approx(nomagic.afqmc(state, **SHORT).energy, abs=1e-10)
    assert (tmp_path / "1/estimates.0.h5").exists()
