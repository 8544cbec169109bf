// Matrix elements for a short list of two-electron terms. sparse_pairs.py has the formulas.
//
// K, Λ and Y are (2M, electrons) matrices over spin orbitals, with an orbital of the ket in each column.
#include "ansatz/determinants/kernels/blocks.h"

// As `_EnergyForm` in Python.
struct SparseForm {
    Index entry_count, term_count;
    const Index *entries, *coupled;
    const double *linear, *quadratic;
    double constant;
};

class SparseKernel : public UnbatchedKernel {
    // The orbitals that have a part in one spin, and the bra's that are of that spin.
    struct Spin {
        Index corner, width, first, count;
    };

    const Index size, alpha, electrons;
    const KetRotations rotations;
    const SparseForm form;
    double *bras;
    Lanes *kets;
    Matrix<Lanes> spatial, overlap, mixing, y, folded, all_inverses, all_spinors, duals;
    Lanes *densities, *density_slopes;
    Job jobs[BATCH], held{-1, -1, 0};
    Lanes determinants[BATCH];

    Spin spin_range(Index spin) const {
        const Index first = spin ? alpha : 0, count = spin ? electrons - alpha : alpha;
        return rotations.action ? Spin{0, electrons, first, count} : Spin{first, count, first, count};
    }
    Matrix<double> bra_orbitals(Job job) const { return {bras + job.bra * electrons * size, size}; }
    Matrix<Lanes> ket_orbitals(Job job) const { return {kets + job.block * size * electrons, electrons}; }
    Matrix<Lanes> spinors_in(Index slot) const { return {&all_spinors(slot, 0), electrons}; }
    Matrix<Lanes> inverse_in(Index slot) const { return {&all_inverses(slot, 0), electrons}; }

    double part_in(const double *factors, Job job, Index orbital, Index spin) const {
        const Index ket_spin = orbital >= rotations.alpha;
        return factors ? factors[4 * job.rotation + 2 * ket_spin + spin] : ket_spin == spin;
    }

    // overlap(bra orbital, ket orbital)
    void place_overlap(Job job) {
        const bool is_held = job.bra == held.bra && job.block == held.block;
        for (Index at = 0; at < 2; at++) {
            const Spin spin = spin_range(at);
            if (!is_held) {
                transform(spin.count, spin.width, size, bra_orbitals(job).from(spin.first, 0),
                          ket_orbitals(job).from(0, spin.corner), spatial.from(spin.first, spin.corner));
            }
            for (Index k = spin.corner; k < spin.corner + spin.width; k++) {
                const double factor = part_in(rotations.action, job, k, at);
                for (Index i = spin.first; i < spin.first + spin.count; i++) overlap(i, k) = factor * spatial(i, k);
            }
        }
        held = job;
    }

    // ∂H and ∂S by the ket's spatial orbitals.
    void pull_back(Index slot, Lanes e, Matrix<Lanes> of_h, Matrix<Lanes> of_s) {
        const Matrix<Lanes> spinors = spinors_in(slot);
        for (Index ket_spin = 0; ket_spin < 2; ket_spin++) {
            const Index first = ket_spin ? rotations.alpha : 0;
            const Index count = ket_spin ? electrons - rotations.alpha : rotations.alpha;
            const Index corner = spin_range(ket_spin).corner, width = spin_range(ket_spin).width;
            const Index top = rotations.action ? 0 : ket_spin * size, rows = rotations.action ? 2 * size : size;
            const double up = part_in(rotations.pull_back, jobs[slot], first, 0);
            const double down = part_in(rotations.pull_back, jobs[slot], first, 1);
            const auto spatial_part = [&](Matrix<Lanes> matrix, Index p, Index k) {
                return rotations.action ? up * matrix(p, k) + down * matrix(size + p, k) : matrix(top + p, k);
            };
            multiply(width, count, rows, spinors.from(top, corner).transposed(), y.from(top, first), mixing);
            for (Index k = 0; k < count; k++) mixing(first - corner + k, k) -= e;
            for (Index p = 0; p < size; p++) {
                for (Index k = corner; k < corner + width; k++) folded(p, k) = spatial_part(duals, p, k);
            }
            multiply(size, count, width, folded.from(0, corner), mixing, of_h.from(0, first));
            for (Index p = 0; p < size; p++) {
                for (Index k = first; k < first + count; k++) {
                    of_h(p, k) = determinants[slot] * (spatial_part(y, p, k) - of_h(p, k));
                    of_s(p, k) = determinants[slot] * folded(p, k);
                }
            }
        }
    }

  public:
    SparseKernel(Scratch &scratch, Index size, Index alpha, Index electrons, KetRotations rotations, SparseForm form,
                 double *bras, Lanes *kets)
        : size(size), alpha(alpha), electrons(electrons), rotations(rotations), form(form), bras(bras), kets(kets),
          spatial(scratch.matrix<Lanes>(electrons, electrons)), overlap(scratch.matrix<Lanes>(electrons, electrons)),
          mixing(scratch.matrix<Lanes>(electrons, electrons)), y(scratch.matrix<Lanes>(2 * size, electrons)),
          folded(scratch.matrix<Lanes>(size, electrons)),
          all_inverses(scratch.matrix<Lanes>(MOST_NODES / LANES, 2 * electrons * electrons)),
          all_spinors(scratch.matrix<Lanes>(MOST_NODES / LANES, 2 * size * electrons)),
          duals(scratch.matrix<Lanes>(2 * size, electrons)), densities(scratch.take<Lanes>(form.entry_count)),
          density_slopes(scratch.take<Lanes>(form.entry_count)) {}

    bool find_partners(Job job, Index lane, Partners &partners) {
        place_overlap(job);
        return partners.find(rotations.action ? electrons : alpha, in_lane(overlap, lane).transposed());
    }

    Conditioning begin(Index slot, Job job, const Shift *shift) {
        place_overlap(jobs[slot] = job);
        const Matrix<Lanes> spinors = spinors_in(slot), ket = ket_orbitals(job);
        for (Index at = 0; at < 2; at++) {
            const Spin spin = spin_range(at);
            for (Index k = spin.corner; k < spin.corner + spin.width; k++) {
                const double factor = part_in(rotations.action, job, k, at);
                const Matrix<Lanes> column = spinors.from(at * size, k);
                for (Index p = 0; p < size; p++) column(p, 0) = factor * ket(p, k);
                if (!shift) continue;
                for (Index p = 0; p < size; p++) column(p, 0) = splat(column(p, 0)[shift->lane]);
                const Index partner = shift->partners[k], last = spin.first + spin.count;
                for (Index i = spin.first; i < last; i++) overlap(i, k) = splat(overlap(i, k)[shift->lane]);
                if (partner < spin.first || partner >= last) continue;
                overlap(partner, k) += shift->nodes;
                for (Index p = 0; p < size; p++) column(p, 0) += bra_orbitals(job)(partner, p) * shift->nodes;
            }
        }
        Conditioning conditioning;
        const Matrix<Lanes> inverse = inverse_in(slot).from(electrons, 0);
        for (Index at = 0; at < (rotations.action ? 1 : 2); at++) {
            const Index corner = spin_range(at).corner, width = spin_range(at).width;
            conditioning.invert_block(width, overlap.from(corner, corner), inverse);
            for (Index i = 0; i < width; i++) {
                for (Index k = 0; k < width; k++) inverse_in(slot)(corner + i, corner + k) = inverse(k, i);
            }
        }
        determinants[slot] = conditioning.overlap;
        return conditioning;
    }

    Lanes finish(Index slot, Lanes *slopes) {
        const Matrix<Lanes> spinors = spinors_in(slot);
        for (Index at = 0; at < 2; at++) {
            const Spin spin = spin_range(at);
            transform(size, spin.width, spin.count, bra_orbitals(jobs[slot]).from(spin.first, 0).transposed(),
                      inverse_in(slot).from(spin.first, spin.corner), duals.from(at * size, spin.corner));
        }
        for (Index x = 0; x < form.entry_count; x++) {
            const Index *entry = form.entries + 4 * x;
            const Lanes *dual = &duals(entry[0], 0), *ket = &spinors(entry[1], 0);
            Lanes total = {};
            for (Index k = entry[2]; k < entry[3]; k++) total += dual[k] * ket[k];
            densities[x] = total, density_slopes[x] = splat(form.linear[x]);
        }
        for (Index term = 0; term < form.term_count; term++) {
            density_slopes[form.coupled[2 * term]] += form.quadratic[term] * densities[form.coupled[2 * term + 1]];
        }
        Lanes twice = {};
        for (Index x = 0; x < form.entry_count; x++) twice += (density_slopes[x] + form.linear[x]) * densities[x];
        const Lanes e = form.constant + 0.5 * twice;
        if (slopes) {
            for (Index x = 0; x < 2 * size * electrons; x++) y.at[x] = Lanes{};
            for (Index x = 0; x < form.entry_count; x++) {
                const Index *entry = form.entries + 4 * x;
                const Lanes *dual = &duals(entry[0], 0), weight = density_slopes[x];
                Lanes *target = &y(entry[1], 0);
                for (Index k = entry[2], last = entry[3]; k < last; k++) target[k] += weight * dual[k];
            }
            pull_back(slot, e, {slopes, electrons}, {slopes + size * electrons, electrons});
        }
        return determinants[slot] * e;
    }
};

EXPORT sparse_pairs(Index size, Index alpha, Index beta, Index bras, double *orbitals, Index entry_count,
                    Index term_count, const Index *entries, const double *linear, const Index *coupled,
                    const double *quadratic, double constant, Index rotation_count, Index ket_alpha,
                    const double *action, const double *pull_back, Index blocks, Lanes *kets, Index numbers,
                    Lanes *overlap, Lanes *hamiltonian, Lanes *slopes, Index start, Index stop) {
    for (Index column = 0; column < 4; column++) {
        if (!all_below(column < 2 ? 2 * size : alpha + beta + 1, entries + column, entry_count, 4)) return BAD_INDEX;
    }
    if (!all_below(entry_count, coupled, 2 * term_count)) return BAD_INDEX;
    Scratch scratch;
    const SparseForm form{entry_count, term_count, entries, coupled, linear, quadratic, constant};
    const KetRotations rotations{rotation_count, ket_alpha, action, pull_back};
    SparseKernel kernel(scratch, size, alpha, alpha + beta, rotations, form, orbitals, kets);
    BlockLoop loop(scratch, kernel, {blocks, rotation_count, numbers, overlap, hamiltonian, slopes}, alpha + beta);
    if (scratch.failed) return OUT_OF_MEMORY;
    loop.fill(start, stop);
    return 0;
}

// As `sum_framed_slopes`, with no change of basis.
EXPORT sum_sparse_slopes(Index size, Index electrons, Index bras, Index blocks, const Lanes *slopes,
                         const Lanes *weights, Lanes *out, Index start, Index stop) {
    const Index length = size * electrons;
    for (Index block = start; block < stop; block++) {
        for (Index bra = 0; bra < bras; bra++) {
            const Index pair = bra * blocks + block;
            const Lanes of_h = weights[pair], of_s = weights[bras * blocks + pair], *slope = slopes + 2 * pair * length;
            for (Index x = 0; x < length; x++) out[block * length + x] += of_h * slope[x] + of_s * slope[length + x];
        }
    }
    return 0;
}
