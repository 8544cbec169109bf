"""AC0 from its definition: the random-phase equations at a weak coupling, in the whole molecule's CI space."""

import numpy as np
import scipy.linalg
from pyscf import ao2mo, fci


def plain_ac0(mc, weak=1e-4):
    """For a CASSCF in natural and canonical orbitals."""
    orbitals, core, end = mc.mo_coeff, mc.ncore, mc.ncore + mc.ncas
    size, electrons = orbitals.shape[1], mc.mol.nelec
    h, g = orbitals.T @ mc.get_hcore() @ orbitals, ao2mo.restore(1, ao2mo.full(mc.mol, orbitals), size)
    state = np.zeros([fci.cistring.num_strings(size, count) for count in electrons])
    rows = [
        fci.cistring.strs2addr(size, count, fci.cistring.make_strings(range(core, end), count - core) + 2**core - 1)
        for count in electrons
    ]
    state[np.ix_(*rows)] = mc.ci
    occupations = fci.direct_spin1.make_rdm1(state, size, electrons).diagonal()

    inside = np.zeros(g.shape)
    inside[(slice(core, end),) * 4] = g[(slice(core, end),) * 4]
    dyall = np.diag((orbitals.T @ mc.get_fock() @ orbitals).diagonal())
    dyall[core:end, core:end] = mc.get_h1eff()[0]

    def excited(p, q, vector):
        operator = np.zeros((size, size))
        operator[p, q] = 1
        return fci.direct_nosym.contract_1e(operator, vector, size, electrons).ravel()

    pairs = [(p, q) for p in range(size) for q in range(size) if occupations[q] - occupations[p] > 1e-6]
    both = pairs + [pair[::-1] for pair in pairs]
    metric = np.array([occupations[q] - occupations[p] for p, q in both])
    kets = np.array([excited(*pair, state) for pair in both])
    back = np.roll(np.arange(len(both)), len(pairs))

    def integrand(coupling):
        tensor = fci.direct_spin1.absorb_h1e(
            dyall + coupling * (h - dyall), inside + coupling * (g - inside), size, electrons, 0.5
        )
        applied = np.array(
            [fci.direct_spin1.contract_2e(tensor, vector, size, electrons).ravel() for vector in [*kets, state]]
        )
        onward = np.array([excited(*pair, applied[-1]) for pair in both])
        half = kets @ (applied[:-1] - onward).T
        hessian = half + half[np.ix_(back, back)]
        energies, modes = scipy.linalg.eigh(np.diag(metric), (hessian + hessian.T) / 2)
        modes = modes[:, energies > 0] / np.sqrt(energies[energies > 0])
        densities = metric[:, None] * modes
        p, q = np.transpose(both)
        return np.vdot(densities, (g - inside)[p, q][:, p, q] @ densities) / 2

    return (integrand(weak) - integrand(-weak)) / (4 * weak)
