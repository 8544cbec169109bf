// The Hamiltonian in the orbitals of each determinant. See frames.py.
#include "runtime/small_matrices.h"

// Extend `count` orthonormal rows to an orthogonal matrix, by pivoted Cholesky of 1 − projector.
static void complete_basis(Index size, Index count, const double *orbitals, Matrix<double> basis, double *residual) {
    for (Index p = 0; p < size; p++) residual[p] = 1;
    for (Index row = 0; row < size; row++) {
        double *orbital = &basis(row, 0);
        for (Index p = 0; p < size; p++) orbital[p] = row < count ? orbitals[row * size + p] : 0;
        if (row >= count) {
            Index pivot = 0;
            for (Index p = 0; p < size; p++) pivot = residual[p] > residual[pivot] ? p : pivot;
            const double scale = orbital[pivot] = 1 / __builtin_sqrt(residual[pivot]);
            for (Index earlier = 0; earlier < row; earlier++) {
                add_multiple(size, -basis(earlier, pivot) * scale, &basis(earlier, 0), orbital);
            }
        }
        for (Index p = 0; p < size; p++) residual[p] -= orbital[p] * orbital[p];
    }
}

EXPORT fill_bases(Index count, Index size, Index alpha, Index beta, const double *orbitals, double *bases) {
    Scratch scratch;
    double *residual = scratch.take<double>(size);
    if (scratch.failed) return OUT_OF_MEMORY;
    for (Index at = 0; at < 2 * count; at++, bases += size * size) {
        complete_basis(size, at % 2 ? beta : alpha, orbitals, {bases, size}, residual);
        orbitals += (at % 2 ? beta : alpha) * size;
    }
    return 0;
}

// As `Panels` in Python.
template <class Real> struct Panels {
    Index tensors, blocks, width;
    Real *values;
    const Index *electrons;
};

// In double precision, each electron's virtual orbitals are bordered by its occupied one. Transforming a pair (i, j)
// then gives its block of W, bordered by its share of the Fock block and of the energy.
template <class Real> class FrameBuilder {
    static constexpr Index BORDER = sizeof(Real) == sizeof(double);
    static constexpr Index WHOLE = BORDER ? LANES : 8;
    const Index size, alpha, electrons, singles, width, pairs;
    const Panels<Real> panels;
    Matrix<Real> occupied, quarter, half, targets[2], pair, partial, block;

    Index spin_of(Index electron) const { return electron >= alpha; }
    Index virtuals_of(Index electron) const { return size - (electron < alpha ? alpha : electrons - alpha); }

    // half[i, j, q ≥ s] = (iq|js). Both steps act on one panel while it is in the cache.
    void transform_occupied() {
        const Index lanes = panels.width;
        Real *panel = panels.values;
        for (Index tensor = 0; tensor < panels.tensors; tensor++) {
            const Index *range = panels.electrons + 4 * tensor, i0 = range[0], j0 = range[2];
            for (Index at = 0; at < panels.blocks; at++) {
                for (Index r = 0; r < size; r++, panel += size * lanes) {
                    transform<Real>(range[1] - i0, lanes, size, occupied.from(i0, 0), {panel, lanes},
                                    quarter.from(i0, r * lanes));
                }
                for (Index i = i0; i < range[1]; i++) {
                    transform<Real>(range[3] - j0, lanes, size, occupied.from(j0, 0), {&quarter(i, 0), lanes},
                                    half.from(i * electrons + j0, at * lanes));
                }
            }
        }
    }

    // pair[q, s] = (iq|js), less (is|jq) for equal spins.
    void unpack(Index i, Index j) {
        const Real *lower = &half(i * electrons + j, 0), *upper = &half(j * electrons + i, 0);
        const Real exchange = spin_of(i) == spin_of(j);
        for (Index q = 0; q < size; lower += q + 1, upper += q + 1, q++) {
            Real *row = &pair(q, 0), *column = &pair(0, q);
            for (Index s = 0; s <= q; s++) row[s] = lower[s] - exchange * upper[s];
            for (Index s = 0; s < q; s++) column[s * size] = upper[s] - exchange * lower[s];
        }
    }

    void border(Index electron, Matrix<Real> columns) const {
        for (Index p = 0; BORDER && p < size; p++) columns(p, virtuals_of(electron)) = occupied(electron, p);
    }

  public:
    FrameBuilder(Scratch &scratch, Index size, Index alpha, Index beta, Panels<Real> panels)
        : size(size), alpha(alpha), electrons(alpha + beta), singles(alpha * (size - alpha) + beta * (size - beta)),
          width(padded(size - smaller(alpha, beta) + BORDER)), pairs(panels.blocks * panels.width), panels(panels),
          occupied(scratch.matrix<Real>(electrons, size)), quarter(scratch.matrix<Real>(electrons, size * panels.width)),
          half(scratch.matrix<Real>(electrons * electrons, pairs)),
          targets{scratch.matrix<Real>(size, width, true), scratch.matrix<Real>(size, width, true)},
          pair(scratch.matrix<Real>(size, size)), partial(scratch.matrix<Real>(size, width)),
          block(scratch.matrix<Real>(width, width)) {}

    // Returns the two-electron energy, and adds the two-electron part to `fock`: both only with the border.
    double build(double *bases, double *fock, Real *coupling) {
        const Matrix<Real> w{coupling, singles};
        for (Index i = 0; i < electrons; i++) {
            const double *orbital = bases + (i < alpha ? i : size + i - alpha) * size;
            for (Index p = 0; p < size; p++) occupied(i, p) = orbital[p];
        }
        for (Index spin = 0; spin < 2; spin++) {
            const Index count = spin ? electrons - alpha : alpha;
            const Matrix<double> virtuals{bases + (spin * size + count) * size, size};
            for (Index p = 0; p < size; p++) {
                for (Index a = 0; a < size - count; a++) targets[spin](p, a) = virtuals(a, p);
            }
        }
        transform_occupied();
        double energy = 0;
        for (Index i = 0, row = 0; i < electrons; row += virtuals_of(i++)) {
            const Index rows = virtuals_of(i);
            for (Index a = 0; a < rows; a++) {
                for (Index b = 0; b < rows; b++) w(row + a, row + b) = 0;
            }
            for (Index j = 0, column = 0; j < i; column += virtuals_of(j++)) {
                const Index columns = virtuals_of(j), wide = (columns + BORDER + WHOLE - 1) / WHOLE * WHOLE;
                unpack(i, j);
                border(j, targets[spin_of(j)]);
                transform(size, wide, size, pair, targets[spin_of(j)], partial);
                border(i, targets[spin_of(i)]);
                transform(rows + BORDER, wide, size, targets[spin_of(i)].transposed(), partial, block);
                for (Index a = 0; a < rows; a++) {
                    Real *target = &w(row + a, column);
                    for (Index b = 0; b < columns; b++) target[b] = block.at[a * width + b];
                }
                for (Index b = 0; b < columns; b++) {
                    Real *target = &w(column + b, row);
                    for (Index a = 0; a < rows; a++) target[a] = block.at[a * width + b];
                }
                if (!BORDER) continue;
                energy += block(rows, columns);
                for (Index a = 0; a < rows; a++) fock[row + a] += block(a, columns);
                for (Index b = 0; b < columns; b++) fock[column + b] += block(rows, b);
            }
        }
        return energy;
    }
};

// Returns the energy of one determinant under `operators` (2, M, M), and fills `fock` with their singles.
static double one_body_part(Index size, const Index counts[2], const double *operators, const double *bases,
                            double *fock, double *applied) {
    double energy = 0;
    for (Index spin = 0; spin < 2; spin++, operators += size * size, bases += size * size) {
        for (Index i = 0; i < counts[spin]; i++) {
            for (Index p = 0; p < size; p++) applied[p] = dot(size, operators + p * size, bases + i * size);
            energy += dot(size, applied, bases + i * size);
            for (Index a = counts[spin]; a < size; a++) *fock++ = dot(size, applied, bases + a * size);
        }
    }
    return energy;
}

// From the `bases`. `one_body` holds one operator for all the determinants, or one for each.
EXPORT build_frames(Index count, Index size, Index alpha, Index beta, Index operators, const double *one_body,
                    Index real_bytes, Index tensors, Index blocks, Index width, void *values, const Index *ranges,
                    double *bases, double *energies, double *focks, void *couplings) {
    const Index counts[] = {alpha, beta}, singles = alpha * (size - alpha) + beta * (size - beta);
    const Index one_body_step = operators > 1 ? 2 * size * size : 0;
    if (!all_below(alpha + beta + 1, ranges, 4 * tensors)) return BAD_INDEX;
    const auto build = [&](auto real) {
        using Real = decltype(real);
        Scratch scratch;
        FrameBuilder<Real> builder(scratch, size, alpha, beta, {tensors, blocks, width, (Real *)values, ranges});
        double *applied = scratch.take<double>(size);
        for (Index at = 0; at < count && !scratch.failed; at++) {
            double *basis = bases + 2 * at * size * size, *fock = focks + at * singles;
            energies[at] = one_body_part(size, counts, one_body + at * one_body_step, basis, fock, applied);
            energies[at] += builder.build(basis, fock, (Real *)couplings + at * singles * singles);
        }
        return scratch.failed ? OUT_OF_MEMORY : 0;
    };
    return real_bytes == sizeof(float) ? build(0.0f) : build(0.0);
}
