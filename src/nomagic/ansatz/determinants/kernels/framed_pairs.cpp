// Matrix elements and their derivatives in the bra's frame. framed_pairs.py has the formulas.
#include "ansatz/determinants/kernels/blocks.h"

// Where a ket stands in the bra's frame: a (length, electrons) matrix, whose columns are its orbitals.
struct FrameLayout {
    // A matrix [V; X] of `count` orbitals from `first` on, and where its V⁻¹ and its Z start.
    struct Part {
        Index first, count, virtuals, square_at, z_at;
    };
    // Some `rows` of one spin's basis, which give those from `target` on, for the `count` orbitals from `first` on.
    struct Segment {
        Index spin, row, rows, target, first, count;
    };

    Index size, alpha, beta, electrons, length, part_count, segment_count, squares, amplitudes;
    Part parts[2];
    Segment segments[4];

    FrameLayout(Index size, Index alpha, Index beta, bool rotated)
        : size(size), alpha(alpha), beta(beta), electrons(alpha + beta), length(rotated ? 2 * size : size),
          part_count(rotated ? 1 : 2), segment_count(rotated ? 4 : 2) {
        const Index up = size - alpha, down = size - beta, all = electrons;
        if (rotated) {
            parts[0] = {0, all, up + down, 0, 0};
            segments[0] = {0, 0, alpha, 0, 0, all}, segments[1] = {1, 0, beta, alpha, 0, all};
            segments[2] = {0, alpha, up, all, 0, all}, segments[3] = {1, beta, down, all + up, 0, all};
        } else {
            parts[0] = {0, alpha, up, 0, 0}, parts[1] = {alpha, beta, down, alpha * alpha, alpha * up};
            segments[0] = {0, 0, size, 0, 0, alpha}, segments[1] = {1, 0, size, 0, alpha, beta};
        }
        const Part last = parts[part_count - 1];
        squares = last.square_at + last.count * last.count, amplitudes = last.z_at + last.count * last.virtuals;
    }

    Matrix<double> basis_rows(double *bases, Index bra, Segment segment) const {
        return {bases + ((2 * bra + segment.spin) * size + segment.row) * size, size};
    }
};

// Real is the precision of W, and of its product with z. All else is in double precision.
template <class Real> class FramedKernel : FrameLayout {
    static constexpr bool IS_FLOAT = sizeof(Real) < sizeof(double);
    static constexpr Index WIDTH = BATCH * LANES;
    typedef Real Stored __attribute__((vector_size(LANES * sizeof(Real))));

    const KetRotations rotations;
    const Index singles, lowered, raised;
    double *bases, *energies, *focks;
    Real *couplings;
    Lanes *kets;
    Index *order;  // where each amplitude of z stands in Z: first those that keep a spin, then those that flip one
    Matrix<Lanes> in_frame, ket, inverses, zs;
    Lanes *g, *mixing;
    Matrix<Real> panel, product, flips;  // z and W z of a batch, with a job's lanes side by side
    Job jobs[BATCH], held{-1, -1, 0};
    Lanes overlaps[BATCH];
    Index bra_of_flips = -1;

    void bring_into_frame(Job job) {
        if (job.bra == held.bra && job.block == held.block) return;
        const Matrix<Lanes> block{kets + job.block * size * electrons, electrons};
        for (Index at = 0; at < segment_count; at++) {
            const Segment segment = segments[at];
            transform(segment.rows, segment.count, size, basis_rows(bases, job.bra, segment),
                      block.from(0, segment.first), in_frame.from(segment.target, segment.first));
        }
        held = job;
    }

    // out[p, k] = factors[spin of orbital k, spin of row p] source[p, k], for the first `rows`.
    void scale_by_spins(const double *factors, Index rows, Matrix<Lanes> source, Matrix<Lanes> out) const {
        for (Index p = 0; p < rows; p++) {
            const Index spin = p < electrons ? p >= alpha : p - electrons >= size - alpha;
            const double up = factors[spin], down = factors[2 + spin];
            for (Index k = 0; k < rotations.alpha; k++) out(p, k) = up * source(p, k);
            for (Index k = rotations.alpha; k < electrons; k++) out(p, k) = down * source(p, k);
        }
    }

    void place_ket(Job job) {
        bring_into_frame(job);
        if (rotations.action) return scale_by_spins(rotations.action + 4 * job.rotation, length, in_frame, ket);
        for (Index x = 0; x < length * electrons; x++) ket.at[x] = in_frame.at[x];
    }

    // The row of `ket` that belongs to one of the bra's occupied orbitals.
    Index ket_row(Index orbital) const { return rotations.action || orbital < alpha ? orbital : orbital - alpha; }

    // flips[ia, jb] = −W[ib, ja], for alpha i and b, and beta j and a.
    void exchange_virtuals(Matrix<Real> coupling) {
        const Index up = size - alpha, down = size - beta;
        for (Index i = 0; i < alpha; i++) {
            for (Index j = 0; j < beta; j++) {
                const Matrix<Real> source = coupling.from(i * up, alpha * up + j * down);
                for (Index a = 0; a < down; a++) {
                    Real *target = &flips(i * down + a, j * up);
                    for (Index b = 0; b < up; b++) target[b] = -source.at[b * singles + a];
                }
            }
        }
    }

    void derivatives(Part part, Index slot, Lanes e, Lanes *slopes) {
        const Index n = part.count;
        const Matrix<Lanes> z{&zs(slot, part.z_at), n}, slope{g + part.z_at, n}, square{mixing, n};
        const Matrix<Lanes> inverse{&inverses(slot, part.square_at), n};
        const Matrix<Lanes> of_h{slopes + part.first, electrons}, of_s{slopes + length * electrons + part.square_at, n};
        multiply(n, n, part.virtuals, z.transposed(), slope, square);
        for (Index i = 0; i < n; i++) {
            for (Index k = 0; k < n; k++) square(i, k) = -square(i, k), of_s(i, k) = overlaps[slot] * inverse(k, i);
            square(i, i) += e;
        }
        multiply(n, n, n, square, of_s, of_h);
        multiply(part.virtuals, n, n, slope, of_s, of_h.from(n, 0));
    }

  public:
    static constexpr Index SLOTS = BATCH;

    FramedKernel(Scratch &scratch, FrameLayout layout, KetRotations rotations, double *bases, double *energies,
                 double *focks, Real *couplings, Lanes *kets)
        : FrameLayout(layout), rotations(rotations), singles(alpha * (size - alpha) + beta * (size - beta)),
          lowered(rotations.action ? alpha * (size - beta) : 0), raised(rotations.action ? beta * (size - alpha) : 0),
          bases(bases), energies(energies), focks(focks), couplings(couplings), kets(kets),
          order(scratch.take<Index>(amplitudes)), in_frame(scratch.matrix<Lanes>(length, electrons)),
          ket(scratch.matrix<Lanes>(length, electrons)), inverses(scratch.matrix<Lanes>(BATCH, squares)),
          zs(scratch.matrix<Lanes>(BATCH, amplitudes)), g(scratch.take<Lanes>(amplitudes)),
          mixing(scratch.take<Lanes>(squares)), panel(scratch.matrix<Real>(amplitudes, WIDTH, true)),
          product(scratch.matrix<Real>(amplitudes, WIDTH)), flips(scratch.matrix<Real>(lowered, raised)) {
        if (scratch.failed) return;
        const Index counts[] = {alpha, beta}, spins[][2] = {{0, 0}, {1, 1}, {0, 1}, {1, 0}};
        for (Index x = 0, kind = 0; x < amplitudes; kind++) {
            const Index from = spins[kind][0], to = spins[kind][1];
            const Part part = parts[rotations.action ? 0 : from];
            const Index corner = rotations.action ? to * (size - alpha) * electrons + from * alpha : part.z_at;
            for (Index i = 0; i < counts[from]; i++) {
                for (Index a = 0; a < size - counts[to]; a++) order[x++] = corner + a * part.count + i;
            }
        }
    }

    double bra_energy(Index bra) const { return energies[bra]; }

    // The terms of z·Wz cancel down from S ‖V⁻¹‖², which single precision cannot bear for long.
    bool is_singular(const Conditioning &conditioning, Index lane) const {
        const double cancelled = magnitude(conditioning.overlap[lane]) * (conditioning.inverse_norm[lane] - electrons);
        return conditioning.is_singular(lane) || (IS_FLOAT && cancelled > 200);
    }

    // If H and its derivatives lie below what single precision leaves of the others.
    bool is_negligible(const Conditioning &conditioning) const {
        for (Index lane = 0; IS_FLOAT && lane < LANES; lane++) {
            const double norm = conditioning.inverse_norm[lane], size = magnitude(conditioning.overlap[lane]) * norm;
            if (!(size < 1e-8 && size * size * norm < 1e-12 && norm < 1e12)) return false;
        }
        return IS_FLOAT;
    }

    bool find_partners(Job job, Index lane, Partners &partners) {
        place_ket(job);
        const auto overlap = [&](Index j, Index i) { return ket(ket_row(i), j)[lane]; };
        return partners.find(rotations.action ? electrons : alpha, overlap);
    }

    Conditioning begin(Index slot, Job job, const Shift *shift) {
        place_ket(jobs[slot] = job);
        if (shift) {
            for (Index x = 0; x < length * electrons; x++) ket.at[x] = splat(ket.at[x][shift->lane]);
            for (Index j = 0; j < electrons; j++) {
                if (shift->partners[j] >= 0) ket(ket_row(shift->partners[j]), j) += shift->nodes;
            }
        }
        Conditioning conditioning;
        for (Index at = 0; at < part_count; at++) {
            const Part part = parts[at];
            conditioning.invert_block(part.count, ket.from(0, part.first),
                                      {&inverses(slot, part.square_at), part.count});
        }
        overlaps[slot] = conditioning.overlap;
        if (!shift && is_negligible(conditioning)) return conditioning;
        for (Index at = 0; at < part_count; at++) {
            const Part part = parts[at];
            multiply(part.virtuals, part.count, part.count, ket.from(part.count, part.first),
                     {&inverses(slot, part.square_at), part.count}, {&zs(slot, part.z_at), part.count});
        }
        for (Index x = 0; x < amplitudes; x++) {
            *(Stored *)&panel(x, slot * LANES) = __builtin_convertvector(zs(slot, order[x]), Stored);
        }
        return conditioning;
    }

    void couple(Index slots) {
        const Index bra = jobs[0].bra, width = IS_FLOAT ? padded(slots * LANES) : slots * LANES;
        const Matrix<Real> coupling{couplings + bra * singles * singles, singles};
        transform(singles, width, singles, coupling, panel, product);
        if (!rotations.action) return;
        if (bra_of_flips != bra) exchange_virtuals(coupling), bra_of_flips = bra;
        const Index raised_at = singles + lowered;
        transform(lowered, width, raised, flips, panel.from(raised_at, 0), product.from(singles, 0));
        transform(raised, width, lowered, flips.transposed(), panel.from(singles, 0), product.from(raised_at, 0));
    }

    Lanes finish(Index slot, Lanes *slopes) {
        const Job job = jobs[slot];
        const double *fock = focks + job.bra * singles;
        Lanes twice = {};
        for (Index x = 0; x < amplitudes; x++) {
            const double f = x < singles ? fock[x] : 0;
            g[order[x]] = __builtin_convertvector(*(Stored *)&product(x, slot * LANES), Lanes) + f;
            twice += (g[order[x]] + f) * zs(slot, order[x]);
        }
        const Lanes e = energies[job.bra] + 0.5 * twice;
        for (Index at = 0; slopes && at < part_count; at++) derivatives(parts[at], slot, e, slopes);
        if (slopes && rotations.action) {
            const Matrix<Lanes> of_h{slopes, electrons}, of_s = of_h.from(length, 0);
            scale_by_spins(rotations.pull_back + 4 * job.rotation, length, of_h, of_h);
            scale_by_spins(rotations.pull_back + 4 * job.rotation, electrons, of_s, of_s);
        }
        return overlaps[slot] * e;
    }
};

EXPORT framed_pairs(Index size, Index alpha, Index beta, Index bras, double *bases, double *energies, double *focks,
                    void *couplings, Index real_bytes, Index rotation_count, Index ket_alpha, const double *action,
                    const double *pull_back, Index blocks, Lanes *kets, Index numbers, Lanes *overlap,
                    Lanes *hamiltonian, Lanes *slopes) {
    const FrameLayout layout(size, alpha, beta, action);
    const KetRotations rotations{rotation_count, ket_alpha, action, pull_back};
    const auto fill = [&](auto *typed) {
        Scratch scratch;
        FramedKernel kernel(scratch, layout, rotations, bases, energies, focks, typed, kets);
        BlockLoop loop(scratch, kernel, {blocks, rotation_count, numbers, overlap, hamiltonian, slopes}, alpha + beta);
        if (!scratch.failed) loop.fill(0, bras * blocks);
        return scratch.failed ? OUT_OF_MEMORY : 0;
    };
    return real_bytes == sizeof(float) ? fill((float *)couplings) : fill((double *)couplings);
}

// Adds Σ_bra (weights[0] ∂H + weights[1] ∂S) to some blocks of `out`, from each bra's basis back in the common one.
EXPORT sum_framed_slopes(Index size, Index alpha, Index beta, Index rotated, Index bras, double *bases, Index blocks,
                         Lanes *slopes, const Lanes *weights, Lanes *out, Index start, Index stop) {
    const FrameLayout layout(size, alpha, beta, rotated);
    const Index electrons = layout.electrons, of_h_numbers = layout.length * electrons;
    Scratch scratch;
    const Matrix<Lanes> weighted = scratch.matrix<Lanes>(layout.length, electrons);
    if (scratch.failed) return OUT_OF_MEMORY;
    for (Index block = start; block < stop; block++) {
        const Matrix<Lanes> total{out + block * size * electrons, electrons};
        for (Index bra = 0; bra < bras; bra++) {
            const Index pair = bra * blocks + block;
            const Lanes of_h = weights[pair], of_s = weights[bras * blocks + pair];
            const Lanes *slope = slopes + pair * (of_h_numbers + layout.squares);
            for (Index x = 0; x < of_h_numbers; x++) weighted.at[x] = of_h * *slope++;
            for (Index at = 0; at < layout.part_count; at++) {
                const FrameLayout::Part part = layout.parts[at];
                for (Index i = 0; i < part.count; i++) {
                    for (Index k = 0; k < part.count; k++) weighted(i, part.first + k) += of_s * *slope++;
                }
            }
            for (Index at = 0; at < layout.segment_count; at++) {
                const FrameLayout::Segment segment = layout.segments[at];
                transform(size, segment.count, segment.rows, layout.basis_rows(bases, bra, segment).transposed(),
                          weighted.from(segment.target, segment.first), total.from(0, segment.first), true);
            }
        }
    }
    return 0;
}
