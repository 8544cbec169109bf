"""Blocks, the lattice's symmetry, model building and correlations, against dense diagonalisation."""

from functools import cache

import numpy as np
import pytest
from pyscf import fci
from pyscf.tools import fcidump
from truth import dense_bosons, dense_fermions, dense_sites, invoke, invoke_json, levels_of_spin

import nomagic
from nomagic import models
from nomagic.ansatz.determinants.hamiltonian.sparse_interaction import SparseInteraction
from nomagic.ansatz.products.operator import PAULI

pytestmark = [
    pytest.mark.usefixtures("no_search", "no_exact"),
    pytest.mark.filterwarnings("ignore::nomagic.NomagicWarning"),
]
RING = [(i, (i + 1) % 6) for i in range(6)]
SECOND = [(i, (i + 2) % 6) for i in range(6)]


def spins(sites, bonds, fields=(), anisotropy=1.0):
    axes = ("X", 1), ("Y", 1), ("Z", anisotropy)
    terms = [(value * factor, {i: PAULI[a], j: PAULI[a]}) for (i, j), value in bonds.items() for a, factor in axes]
    return dense_sites([2] * sites, terms + [(-value, {i: PAULI["Z"]}) for i, value in enumerate(fields)])


def matrix_of(operator):
    terms = operator.sum
    listed = [(value, {site: terms.matrices[at] for site, at in factors}) for factors, value in terms.terms.items()]
    return dense_sites(operator.dimensions, listed)


def check(result, matrix, tolerance=1e-6, lowest=None):
    vector = result.wavefunction.vector()
    assert np.vdot(vector, vector) == pytest.approx(1)
    assert np.vdot(vector, matrix @ vector) == pytest.approx(result.energy, abs=1e-8)
    assert -1e-8 < result.energy - (np.linalg.eigvalsh(matrix)[0] if lowest is None else lowest) < tolerance
    return vector


def hubbard_integrals(sites, bonds, interaction=4.0):
    one_body, two_body = np.zeros((sites, sites)), np.zeros((sites,) * 4)
    for (i, j), value in bonds.items():
        one_body[i, j] = one_body[j, i] = -value
    two_body[(range(sites),) * 4] = interaction
    return one_body, two_body


@cache
def frustrated():
    return spins(6, dict.fromkeys(RING, 1.0) | dict.fromkeys(SECOND, 0.3))


@pytest.mark.parametrize("project", [False, True])
@pytest.mark.parametrize("block", [3, 2, 6, [[0, 3, 4], [5, 1, 2]], [[0], [1, 2, 3, 4, 5]]])
def test_blocks_give_the_state_and_its_observables_by_sites(block, project, tmp_path):
    model = models.heisenberg(models.chain(6, periodic=True), second_coupling=0.3)
    nomagic.solve(model, 2, block=block, project=project, out=tmp_path / "s.h5")
    nomagic.solve(model, 20, block=block, project=project, out=tmp_path / "s.h5", resume=True, rounds=0)
    result = nomagic.load(tmp_path / "s.h5")
    vector, state = check(result, frustrated(), 1e-5), result.wavefunction
    for i, j in ((0, 1), (1, 4), (2, 2)):
        pair = dense_sites([2] * 6, [(1, {i: PAULI["X"]})]) @ dense_sites([2] * 6, [(1, {j: PAULI["X"]})])
        expected = np.vdot(vector, pair @ vector).real
        assert state.correlations("X")[i, j] == pytest.approx(expected, abs=1e-8)
        assert state.expectation(nomagic.SiteOperator(6, [(1, [(i, "X"), (j, "X")])])) == pytest.approx(expected)


def test_blocks_of_a_rectangle_of_oscillators_and_of_a_pauli_sum(tmp_path):
    ising = models.transverse_ising(models.rectangle(4, 2, periodic=True), field=2.0)
    result = nomagic.solve(ising, 6, block="2x2", project=True, extrapolate=True)
    check(result, matrix_of(ising), 1e-4)
    assert result.to_dict()["blocks"] == [[0, 1, 4, 5], [2, 3, 6, 7]]
    modes = models.henon_heiles(4, levels=3)
    check(nomagic.solve(modes, 6, block=2), matrix_of(modes))
    (tmp_path / "h.txt").write_text("1.0 X0 Y1 Z3\n0.5 Z0 Z2\n-0.7 Y2\n0.2 X1 X2 X3\n")
    exact = np.linalg.eigvalsh(matrix_of(nomagic.read_hamiltonian(tmp_path / "h.txt")))[0]
    assert invoke_json("run", tmp_path / "h.txt", "--block", 2, "-n", 4)["energy"] == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("ising --sites 32 --block 16", "4,096"),
        ("hubbard --sites 4 --block 2", "only for spins"),
        ("ising --sites 4 --block many", "block"),
        ("heisenberg --sites 4x4 --periodic --sector k=pi", "two parts"),
        ("ising --sites 6 --periodic --sector sz=0", "no sector"),
        ("heisenberg --sites 3 --coupling 1,2,3", "each of the 2 bonds"),
    ],
)
def test_refusals(arguments, cause):
    outcome = invoke("model", *arguments.split(), "-n", 2)
    assert (outcome.exit_code, cause in outcome.stderr) == (2, True), outcome.stderr


def permutation(sites):
    return np.eye(2 ** len(sites))[np.arange(2 ** len(sites)).reshape([2] * len(sites)).transpose(sites).ravel()]


@pytest.mark.parametrize(
    ("sector", "shift", "mirror", "spin"),
    [("k=pi", -1, 0, None), ("k=0,mx=-", 1, -1, None), ("k=pi,mx=-,sz=0", -1, -1, 0), ("k=0,sz=1", 1, 0, 1)],
)
def test_the_lowest_state_of_a_named_sector(sector, shift, mirror, spin):
    conditions = [permutation(np.roll(range(6), 1)) - shift * np.eye(64)]
    conditions += [permutation(range(6)[::-1]) - mirror * np.eye(64)] * bool(mirror)
    conditions += [] if spin is None else [spins(6, {}, [-0.5] * 6) - spin * np.eye(64)]
    values, vectors = np.linalg.eigh(sum(condition.conj().T @ condition for condition in conditions))
    basis, model = vectors[:, values < 1e-9], models.heisenberg(models.chain(6, periodic=True), second_coupling=0.3)
    lowest = np.linalg.eigvalsh(basis.conj().T @ frustrated() @ basis)[0]
    vector = check(nomagic.solve(model, 6, sector=sector), frustrated(), lowest=lowest)
    assert np.linalg.norm(basis.conj().T @ vector) == pytest.approx(1)


def test_a_square_has_its_rotations_and_a_rectangle_its_two_momenta():
    square = models.transverse_ising(models.rectangle(3, 3, periodic=True), field=3.0)
    vector = check(nomagic.solve(square, 3, project=True), matrix_of(square), 1e-3)
    assert permutation(np.rot90(np.arange(9).reshape(3, 3)).ravel()) @ vector == pytest.approx(vector)
    ladder = models.xxz(models.rectangle(4, 2, periodic=True))
    vector = nomagic.solve(ladder, 2, sector="k=pi,0", rounds=0).wavefunction.vector()
    for axis, sign in ((1, -1), (0, 1)):
        assert permutation(np.roll(np.arange(8).reshape(2, 4), 1, axis).ravel()) @ vector == pytest.approx(
            sign * vector
        )


@pytest.mark.parametrize(("electrons", "multiplicity"), [((2, 2), 1), ((2, 2), 3), ((3, 2), 2)])
@pytest.mark.parametrize("antiperiodic", [False, True])
def test_a_hubbard_ring_with_both_projections(antiperiodic, electrons, multiplicity, tmp_path):
    bonds, sign = dict.fromkeys(RING, 1.0) | dict.fromkeys(SECOND, -0.2), -1 if antiperiodic else 1
    integrals = hubbard_integrals(6, {(i, j): value * (sign if j < i else 1) for (i, j), value in bonds.items()})
    ring = models.hubbard(models.chain(6, periodic=True, antiperiodic=antiperiodic), electrons, second_hopping=-0.2)
    options = {"project": True, "project_spin": True, "multiplicity": multiplicity, "rounds": 0}
    nomagic.solve(ring, 8, out=tmp_path / "s.h5", **options)
    result = nomagic.load(tmp_path / "s.h5")
    state, vector = result.wavefunction, result.wavefunction.ci_vector()
    matrix = dense_fermions(*integrals, state.electrons)
    assert vector.ravel() @ matrix @ vector.ravel() == pytest.approx(result.energy, abs=1e-8)
    assert -1e-8 < result.energy - levels_of_spin(*integrals, electrons, multiplicity)[0] < 2e-3
    one, two = fci.direct_spin1.make_rdm12(vector, 6, state.electrons)
    densities = np.einsum("iijj->ij", two) + np.diag(one.diagonal())
    assert state.rdm1s().sum(axis=0) == pytest.approx(one, abs=1e-8)
    assert state.correlations("density") == pytest.approx(densities, abs=1e-8)
    exchanged = 3 * np.diag(one.diagonal()) - np.einsum("iijj->ij", two) - 2 * np.einsum("ijji->ij", two)
    assert state.correlations("spin") == pytest.approx(exchanged / 4, abs=1e-8)
    assert state.correlations("spin").sum() == pytest.approx((multiplicity**2 - 1) / 4, abs=1e-8)


def test_an_fcidump_with_density_terms_takes_the_sparse_path(tmp_path):
    one_body, two_body = hubbard_integrals(6, dict.fromkeys(RING[:5], 1.0))
    for i, j in RING:
        two_body[i, i, j, j] = two_body[j, j, i, i] = 1.1
    fcidump.from_integrals(str(tmp_path / "dump"), one_body, two_body, 6, 3, ms=1)
    assert isinstance(nomagic.read_hamiltonian(tmp_path / "dump").integrals.two_body, SparseInteraction)
    result, matrix = nomagic.solve(tmp_path / "dump", 12, pt2=True), dense_fermions(one_body, two_body, (2, 1))
    assert result.energy == pytest.approx(np.linalg.eigvalsh(matrix)[0], abs=1e-5)


def test_a_large_lattice_is_saved_without_its_tensor(tmp_path):
    model = models.hubbard(models.chain(70), (1, 1))
    first = nomagic.solve(model, 1, out=tmp_path / "s.h5")
    assert (tmp_path / "s.h5").stat().st_size < 1e6
    assert nomagic.solve(model, 2, out=tmp_path / "s.h5", resume=True, rounds=0).energy < first.energy


def test_strengths_for_each_bond_and_site_and_the_models_name():
    couplings, fields = [1.0, -0.5, 2.0], [0.1, 0.0, -0.3, 0.2]
    expected = spins(4, dict(zip(RING[:3], couplings, strict=True)), fields, 0.5)
    built = models.xxz(models.chain(4), {(1, 0): 1.0, (1, 2): -0.5, (2, 3): 2.0}, 0.5, field=fields)
    assert matrix_of(built) == pytest.approx(expected)
    flags = "--sites", 4, "--coupling", "1,-0.5,2", "--field", "0.1,0,-0.3,0.2", "--anisotropy", 0.5
    found = invoke_json("model", "xxz", *flags, "-n", 6)
    assert found["energy"] == pytest.approx(np.linalg.eigvalsh(expected)[0], abs=1e-6)
    assert (found["model"], found["parameters"]["coupling"]) == ("xxz", couplings)
    assert found["system"].startswith("XXZ")


def test_second_neighbours_of_a_rectangle_are_its_diagonals():
    assert set(models.rectangle(3, 2).second_neighbours().edges) == {(0, 4), (1, 3), (1, 5), (2, 4)}
    assert len(models.rectangle(4, 4, periodic=True).second_neighbours().edges) == 32


def test_operators_add_and_scale():
    a, b = models.heisenberg(models.chain(3)), models.transverse_ising(models.chain(3))
    assert matrix_of(np.float64(2) * a - b / 4 + 1.5) == pytest.approx(
        2 * matrix_of(a) - matrix_of(b) / 4 + 1.5 * np.eye(8)
    )
    assert matrix_of(sum([a, b])) == pytest.approx(matrix_of(a) + matrix_of(b))
    with pytest.raises(nomagic.InputError, match="same sites"):
        a + models.heisenberg(models.chain(4))
    hops, repulsion = (models.hubbard(models.chain(2), hopping=t, interaction=u) for t, u in ((1, 0), (0, 1)))
    assert nomagic.solve(hops + 4 * repulsion - 1, 4).energy == pytest.approx(2 - np.sqrt(8) - 1, abs=1e-7)


@pytest.mark.parametrize("particles", [1, 2, 3, 5])
def test_the_variance_and_correlations_of_condensates(particles):
    ring = models.chain(3, periodic=True)
    model = models.bose_hubbard(ring, particles, interaction=0) + 3 * models.bose_hubbard(ring, particles, 0, 1)
    result = nomagic.solve(model, 2, extrapolate=True)
    matrix = dense_bosons(*hubbard_integrals(3, dict.fromkeys(ring.edges, 1.0), 3.0), particles)
    vector, filled = check(result, matrix, 1.0), result.wavefunction.occupations()
    variance = np.linalg.norm(matrix @ vector - result.energy * vector) ** 2
    assert result.to_dict()["variance"] == pytest.approx(variance, abs=1e-8)
    assert result.wavefunction.correlations() == pytest.approx((filled.T * abs(vector) ** 2) @ filled)
