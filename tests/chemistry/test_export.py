import h5py
import numpy as np
import pytest
from pyscf import fci, scf
from pyscf.tools import molden
from truth import H2, H4, LIH, mean_field, mo_integrals, state_vector

import nomagic

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*spin-contaminated", "ignore:.*will miss pairs", "ignore::DeprecationWarning"
)

STATES = {
    "orthogonal determinants": lambda: nomagic.solve(mean_field(H2), 4, roots=4),
    "projected": lambda: nomagic.solve(mean_field("Li 0 0 0; H 0 0 3"), 2, project=True),
    "frozen core": lambda: nomagic.NOMAGIC(mean_field(LIH, "6-31g"), 5, frozen=1).run().result,
    "density fitting": lambda: nomagic.solve(mean_field(H4, kind=lambda molecule: scf.RHF(molecule).density_fit()), 6),
    "hubbard": lambda: nomagic.solve(nomagic.models.hubbard(nomagic.models.chain(4)), 7),
}


def read_with_ipie(path, electrons, layout):
    from ipie.hamiltonians.utils import get_hamiltonian
    from ipie.trial_wavefunction.noci import NOCI
    from ipie.trial_wavefunction.utils import get_trial_wavefunction
    from ipie.utils.io import read_wavefunction

    hamiltonian = get_hamiltonian(str(path), None)
    if layout == "qmcpack":
        return hamiltonian, get_trial_wavefunction(electrons, hamiltonian.nbasis, str(path))
    (coefficients, spins), _ = read_wavefunction(str(path))
    return hamiltonian, NOCI((coefficients, np.concatenate(spins, axis=2)), electrons, hamiltonian.nbasis)


@pytest.mark.parametrize("layout", ["ipie", "qmcpack"])
@pytest.mark.parametrize("name", STATES)
def test_ipie_finds_our_energy(name, layout, tmp_path):
    from ipie.systems.generic import Generic

    STATES[name]().save(tmp_path / "state.h5")
    result = nomagic.load(tmp_path / "state.h5")
    electrons = tuple(result.problem.arrays["electrons"].tolist())
    hamiltonian, trial = read_with_ipie(*nomagic.export(result, layout, tmp_path / "trial.h5"), electrons, layout)
    assert trial.calculate_energy(Generic(electrons), hamiltonian)[0] == pytest.approx(result.energy, abs=1e-6)


@pytest.mark.parametrize(("layout", "spin"), [("ipie", 0), ("ipie", 2), ("qmcpack", 0)])
def test_a_short_afqmc_run_stays_near_fci(layout, spin, tmp_path, monkeypatch):
    from ipie.analysis.extraction import extract_observable
    from ipie.qmc.afqmc import AFQMC
    from mpi4py import MPI

    monkeypatch.chdir(tmp_path)
    mf = mean_field(H4, spin=spin)
    result = nomagic.solve(mf, 6)
    hamiltonian, trial = read_with_ipie(*nomagic.export(result, layout, "trial.h5"), mf.mol.nelec, layout)
    np.testing.assert_allclose(np.trace(trial.G, axis1=1, axis2=2), mf.mol.nelec, atol=1e-6)
    trial.half_rotate(hamiltonian, MPI.COMM_SELF)
    AFQMC.build(
        mf.mol.nelec, hamiltonian, trial, num_walkers=6, num_blocks=3, num_steps_per_block=10, seed=1, verbose=False
    ).run(verbose=False)
    energies = extract_observable("estimates.0.h5", "energy")["ETotal"]
    assert len(energies) == 4
    assert energies.mean() == pytest.approx(fci.FCI(mf).kernel()[0], abs=0.02)


@pytest.mark.filterwarnings("ignore:ipie 0.7 cannot read")
@pytest.mark.parametrize(("spin", "padding"), [(0, True), (0, False), (2, True)])
def test_the_qmcpack_layout_holds_the_state(spin, padding, tmp_path):
    mf = mean_field(H4, spin=spin)
    result = nomagic.solve(mf, 5)
    _, path = nomagic.export(result, "qmcpack", f"{tmp_path}/out/", padding=padding)
    with h5py.File(path) as file:
        group = file["Wavefunction/NOMSD"]
        count = group["dims"][4]
        slots = [group[f"PsiT_{at}/data_"][:, 0].reshape(group[f"PsiT_{at}/dims"][:2]).T for at in range(2 * count)]
        vector = state_vector(group["ci_coeffs"][:, 0], slots[::2], slots[1::2])
    assert (count > 5) == (padding and not spin)
    np.testing.assert_allclose(vector, result.wavefunction.ci_vector(mf.mo_coeff), atol=1e-5)


def test_a_ci_vector_and_natural_orbitals(tmp_path):
    mf = mean_field(LIH)
    result = nomagic.solve(mf, 4)
    saved = np.load(*nomagic.export(result, "pyscf", tmp_path / "ci.npz"))
    energy = fci.direct_spin1.energy(*mo_integrals(mf, saved["orbitals"][0]), saved["ci"], 6, 4) + mf.energy_nuc()
    assert energy == pytest.approx(result.energy, abs=1e-9)
    _, _, orbitals, occupations, *_ = molden.load(str(*nomagic.export(result, "molden", tmp_path / "lih.molden")))
    np.testing.assert_allclose(
        (orbitals * occupations) @ orbitals.T, result.wavefunction.rdm1s().sum(axis=0), atol=1e-4
    )


def test_refusals(tmp_path):
    ring = nomagic.models.chain(2)
    for result, layout, cause in (
        (nomagic.solve(nomagic.models.xxz(ring), 1), "ipie", "only determinants"),
        (nomagic.solve(nomagic.models.hubbard(ring, interaction=-2), 2), "ipie", "Cholesky"),
        (nomagic.solve(nomagic.models.hubbard(ring), 2), "molden", "needs atoms"),
        (nomagic.NOMAGIC(mean_field(LIH, kind=scf.UHF, spin=2), 1, frozen=1).run().result, "qmcpack", "unrestricted"),
    ):
        with pytest.raises(nomagic.InputError, match=cause):
            nomagic.export(result, layout, tmp_path / "out.h5")
    assert not list(tmp_path.iterdir())
