"""When a job diagonalises, and what it then reports, saves and resumes."""

from dataclasses import replace

import numpy as np
import pytest
from pyscf import fci, gto, mcscf, mrpt, scf
from truth import exact_levels, exact_spin_levels, hydrogens, invoke, invoke_json, judged, mean_field, mo_integrals

import nomagic
from nomagic import Fermions, InputError, models
from nomagic.chemistry.active.supermatrices import Supermatrices
from nomagic.chemistry.outer import higher_densities
from nomagic.pipeline.casscf.states import ExactStates
from nomagic.pipeline.session import Stopper
from nomagic.solver.exact.compression import Compression
from nomagic.solver.run import Monitor, StopReason
from nomagic.solver.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore::nomagic.NomagicWarning")
LIH, CHAIN, WATER = "Li 0 0 0; H 0 0 1.6", hydrogens(4, 1.5), "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"


@pytest.mark.parametrize(
    ("options", "is_exact"),
    [
        ({"target_error": 1e-4}, True),
        ({"components": 3, "extrapolate": True}, True),
        ({"components": 3, "exact": True}, True),
        ({"active": "2,2"}, True),
        ({"components": 3}, False),
        ({"components": 2, "method": "evolve", "time_steps": 2}, False),
        ({"components": 2, "extrapolate": True, "exact": False}, False),
        ({"components": 2, "extrapolate": True, "pt2": True}, False),
        ({"components": 2, "extrapolate": True, "rounds": 0}, False),
    ],
)
def test_an_estimate_of_a_small_space_is_exact_and_a_plain_run_is_grown(options, is_exact):
    result = nomagic.solve(CHAIN, search=False, **options)
    assert result.solved_exactly is result.to_dict()["solved_exactly"] is is_exact
    assert ("solved exactly" in result.summary()) is is_exact
    assert result.components <= options.get("components", 32)


def test_a_space_that_is_quicker_to_grow_is_grown_and_one_that_is_too_large_is_refused():
    chain = models.transverse_ising(models.chain(24), field=9.0)
    assert not nomagic.solve(chain, 2, extrapolate=True, search=False).solved_exactly
    with pytest.raises(InputError, match="use --no-exact"):
        nomagic.solve(chain, 2, exact=True, max_memory=1000)
    with pytest.raises(InputError, match="too many"):
        nomagic.solve(models.transverse_ising(models.chain(40)), 2, exact=True)


@pytest.mark.parametrize("flags", [["--method", "evolve"], ["--gradient"], ["--pt2"], ["--rounds", 1], ["--no-relax"]])
def test_an_option_of_growth_is_refused_beside_exact(flags):
    outcome = invoke("run", CHAIN, "-n", 2, "--exact", *flags)
    assert outcome.exit_code == 2 and f"cannot go with {flags[0]}" in outcome.stderr


@pytest.mark.parametrize("spin", [{}, {"multiplicity": 1}, {"multiplicity": 3, "project_spin": True}])
def test_a_molecule_s_state_has_its_true_energy_and_the_exact_properties(spin):
    field = mean_field("O 0 0 0; O 0 0 1.21" if "project_spin" in spin else WATER)
    frozen = 2 if "project_spin" in spin else 0
    result = nomagic.solve(field, target_error=1e-4, frozen=frozen, **spin)
    exact = mcscf.CASCI(field, field.mol.nao - frozen, field.mol.nelectron - 2 * frozen)
    exact.nelecas = (7, 5) if frozen else exact.nelecas
    exact.fcisolver.conv_tol = 1e-12
    assert result.extrapolated_energy == pytest.approx(exact.kernel()[0], abs=2e-8)
    norm, energy, _ = judged(result.wavefunction, field.mol)
    assert (norm, energy) == pytest.approx((1, result.energy), abs=1e-9)
    assert 0 <= result.energy - exact.e_tot < 1e-4
    density = exact.make_rdm1()
    occupations = np.sort(np.linalg.eigvals(density @ field.get_ovlp()).real)[::-1]
    assert result.properties["natural_occupations"] == pytest.approx(occupations, abs=1e-5)
    assert result.properties["dipole"] == pytest.approx(field.dip_moment(dm=density, verbose=0), abs=1e-4)


def test_the_lowest_state_is_found_in_another_spin_and_sector_than_the_mean_field_s():
    result = nomagic.solve("C 0 0 0; H 0 0.99 0.42; H 0 -0.99 0.42", target_error=1e-3)
    assert result.extrapolated_energy == pytest.approx(
        exact_levels(mean_field("C 0 0 0; H 0 0.99 0.42; H 0 -0.99 0.42"))[0]
    )
    assert result.properties["s2"] == 2 and result.notes.sector.endswith("odd")


def test_a_geometry_that_is_only_nearly_symmetric_gets_the_levels_of_its_own_hamiltonian():
    atoms = "H 0 0 0; H 1.2 0 0; H 1.2002 1.3 0; H 0 1.3001 0"
    spectrum = nomagic.spectrum(atoms, 4, 3)
    assert spectrum.states[0].result.notes.symmetry != "Cs"  # which is all that it truly has
    levels = exact_spin_levels(mean_field(atoms), 3)[:4]
    assert [state.extrapolated_energy for state in spectrum.states] == pytest.approx(levels, abs=2e-8)


def test_a_spectrum_has_the_terms_and_the_strengths_of_the_exact_states():
    field, spectrum = mean_field(LIH), nomagic.spectrum(LIH, [4, 1], [1, 3])
    assert [state.label for state in spectrum.states] == ["¹Σ⁺", "³Σ⁺", "¹Σ⁺", "¹Π", "¹Π"]
    assert [state.level for state in spectrum.states] == [0, 1, 2, 3, 3]
    levels, vectors = fci.direct_spin0.kernel(*mo_integrals(field), 6, 4, nroots=4, conv_tol=1e-12)
    positions = field.mo_coeff.T @ field.mol.intor("int1e_r") @ field.mo_coeff
    moments = [np.tensordot(positions, fci.direct_spin1.trans_rdm1(vectors[0], ket, 6, 4)) for ket in vectors[1:]]
    strengths = 2 / 3 * (levels[1:] - levels[0]) * np.square(moments).sum(axis=1)
    assert [state.oscillator_strength for state in spectrum.states[2:]] == pytest.approx(strengths, abs=1e-6)


def test_state_averaged_casscf_and_nevpt2_are_pyscf_s(tmp_path):
    atoms, path = "N 0 0 0; N 0 0 1.8", tmp_path / "ladder.h5"
    job = "ladder", atoms, "--basis", "6-31g", "--active", "N 2p", "--optimize-orbitals", "--max-multiplicity", 3
    assert invoke_json(*job, "--out", path)["solved_exactly"]
    ladder = invoke_json(*job, "--out", path, "--resume", "--outer", "nevpt2")  # from vectors that no file holds
    field = mean_field(atoms, "6-31g")
    solvers = [fci.addons.fix_spin_(fci.direct_spin1.FCI().set(spin=spin), 0.5, spin) for spin in (0, 2)]
    mc = mcscf.CASSCF(field, 6, 6).state_average_mix_(solvers, [0.5, 0.5]).run(conv_tol=1e-11)
    assert [state["extrapolated_energy"] for state in ladder["states"]] == pytest.approx(mc.e_states, abs=1e-6)
    for state, electrons, vector in zip(ladder["states"], [(3, 3), (4, 2)], mc.ci, strict=True):
        alone = mcscf.CASCI(field, 6, electrons).set(mo_coeff=mc.mo_coeff, ci=vector)
        assert state["outer_correction"] == pytest.approx(mrpt.NEVPT(alone).kernel(), abs=5e-6)


@pytest.mark.parametrize("electrons", [(3, 3), (4, 2), (5, 5)])
def test_nevpt2_s_four_body_term_is_the_same_in_single_precision(electrons, monkeypatch):
    field = mean_field(hydrogens(7, 1.2), spin=1)
    one_body, two_body = mo_integrals(field)
    vector = np.asarray(fci.direct_spin1.kernel(one_body, two_body, 7, electrons, conv_tol=1e-14)[1])
    monkeypatch.setattr(higher_densities, "_WORTH_SINGLE_PRECISION", 0)
    ours = higher_densities.HigherDensities(vector, electrons, two_body).contract_4pdm(creating=False)
    exact = mrpt.nevpt2._contract4pdm("NEVPTkern_cedf_aedf", two_body, vector, 7, electrons)
    assert ours == pytest.approx(exact, abs=5e-6)


@pytest.mark.parametrize("is_fitted", [False, True])
def test_supermatrices_give_pyscf_s_coulomb_and_exchange(is_fitted):
    field = scf.RHF(gto.M(atom=WATER, basis="6-31g", verbose=0))
    densities = np.random.default_rng(0).normal(size=(2, 3, 13, 13))
    densities += densities.mT
    matrices = Supermatrices.from_packed(13, field.mol.intor("int2e", aosym="s8"))
    if is_fitted:
        field = field.density_fit()
        matrices = Supermatrices.from_factors(13, field.with_df.build()._cderi)
    ours = np.array([matrices.coulomb(densities), matrices.exchange(densities)])
    assert ours == pytest.approx(np.array(field.get_jk(dm=densities)), abs=1e-11)


JOBS = {
    "run": ["run", CHAIN, "--target-error", 1e-3],
    "ladder": ["ladder", CHAIN, "--target-error", 1e-3, "--max-multiplicity", 3],
    "spectrum": ["spectrum", CHAIN, "--states", 2],
}


@pytest.mark.parametrize("name", JOBS)
def test_a_file_is_resumed_by_its_own_route_unless_the_other_is_asked_for(name, tmp_path):
    job = *JOBS[name], "--out", tmp_path / "a.h5", "--resume"
    exact = invoke_json(*job, "--plot", tmp_path / "a.png")
    assert exact["solved_exactly"] and invoke_json(*job) == exact == invoke_json("show", tmp_path / "a.h5")
    other = invoke(job[0], hydrogens(4, 1.6), *job[2:], "--no-exact")
    assert other.exit_code == 2 and "different problem" in other.stderr
    assert not invoke_json(*job, "--no-exact")["solved_exactly"] and not invoke_json(*job)["solved_exactly"]
    assert invoke_json(*job, "--exact")["solved_exactly"]


@pytest.mark.parametrize("name", JOBS)
def test_a_job_with_no_time_hands_back_a_state_and_claims_nothing(name):
    record = invoke_json(*JOBS[name], "--active", "4,4", "--optimize-orbitals", "--max-time", 1e-3)
    assert not record["converged"] and not record["solved_exactly"]


def test_a_resumed_exact_result_is_kept_or_its_loss_is_told(tmp_path):
    options = {"out": tmp_path / "a.h5", "resume": True}
    first = nomagic.solve(LIH, 2, exact=True, **options)
    assert nomagic.solve(LIH, 2, **options).extrapolated_energy == first.extrapolated_energy
    with pytest.warns(nomagic.NomagicWarning, match="--pt2 rules out"):
        assert not nomagic.solve(LIH, 2, pt2=True, **options).solved_exactly


@pytest.mark.parametrize("name", ["ladder", "spectrum"])
def test_a_stop_during_the_first_compression_keeps_every_level(name, monkeypatch):
    job = *JOBS[name], *["--multiplicities", "1,3"] * (name == "spectrum")
    whole, run = invoke_json(*job), Compression.run

    def stop_and_run(compression, monitor):
        monkeypatch.setattr(Stopper, "reason", lambda _: StopReason.TIME_LIMIT)
        return run(compression, replace(monitor, stop_reason=lambda: StopReason.TIME_LIMIT))

    monkeypatch.setattr(Compression, "run", stop_and_run)
    levels = [[state["extrapolated_energy"] for state in record["states"]] for record in (whole, invoke_json(*job))]
    assert levels[1] == pytest.approx(levels[0], abs=1e-9)


def test_casscf_finds_a_state_that_falls_from_far_above():
    two_body = np.zeros((2,) * 4)
    two_body[0, 0, 0, 0] = two_body[1, 1, 1, 1] = 1.0
    two_body[0, 1, 0, 1] = two_body[1, 0, 0, 1] = two_body[0, 1, 1, 0] = two_body[1, 0, 1, 0] = 0.2
    near, far = (Fermions(np.diag([0.0, gap]), two_body, (1, 1)) for gap in (3.0, 0.1))  # a singlet, then a triplet
    settings = [Settings(1, project=False, project_spin=False)]
    followed = ExactStates(near, settings).follow(near, Monitor()).follow(far, Monitor())
    lowest = ExactStates(far, settings).follow(far, Monitor())
    assert followed.energy > lowest.energy + 1e-3 and lowest.find_lower(Monitor()) is None
    assert followed.find_lower(Monitor()).energy == pytest.approx(lowest.energy, abs=1e-7)


def test_a_scan_is_exact_at_each_point():
    lengths = [0.9, 1.6]
    scan = nomagic.scan("Li 0 0 0; H 0 0 {R}", lengths, target_error=1e-4, threads=1).to_dict()
    assert scan["solved_exactly"]
    for point, length in zip(scan["points"], lengths, strict=True):
        level = exact_levels(mean_field(f"Li 0 0 0; H 0 0 {length}"))[0]
        assert point["extrapolated_energy"] == pytest.approx(level, abs=2e-8)
        assert level <= point["union_energy"] <= point["local_energy"] <= level + 1e-4


def test_pyscf_s_methods_can_ask_for_it():
    field = mean_field(CHAIN)
    level, scanner = exact_levels(field)[0], nomagic.NOMAGIC(field, exact=True).as_scanner()
    assert [scanner(field.mol), scanner(field.mol)] == pytest.approx([level] * 2, abs=1e-8)
    assert scanner.result.solved_exactly
    mc = mcscf.CASSCF(mean_field(LIH), 2, 2)
    reference, mc.fcisolver = mcscf.CASSCF(mc._scf, 2, 2).kernel()[0], nomagic.FCISolver(exact=True)
    assert mc.kernel()[0] == pytest.approx(reference, abs=1e-6)


@pytest.mark.parametrize("job", [["run", LIH], ["ladder", CHAIN], ["model", "heisenberg", "--sites", 8]])
def test_exact_needs_neither_a_size_nor_a_target(job, tmp_path):
    record = invoke_json(*job, "--exact", "--out", tmp_path / "a.h5")
    assert record["solved_exactly"] and invoke_json(*job, "--exact", "--out", tmp_path / "a.h5", "--resume") == record
    assert all(
        0 <= state["energy"] - state["extrapolated_energy"] + 1e-9 < 1e-3 for state in record.get("states", [record])
    )
