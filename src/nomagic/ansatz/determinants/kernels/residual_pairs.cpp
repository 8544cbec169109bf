// The overlap of two vectors that each hold a determinant with its singles and doubles. See residual_pairs.py.
#include "ansatz/determinants/kernels/singular.h"

constexpr double LARGEST_REGULAR = 1e5;  // of det V ‖V⁻¹‖⁴, by which rounding error is multiplied
constexpr double SINGLE_PRECISION = 1e-8;  // of the sum of a million terms, whose errors mostly cancel

struct Excitations {
    // A spin's electrons and virtual orbitals, and where those and its singles start.
    struct Spin {
        Index first, count, first_virtual, virtuals, singles_at;
    };

    Index electrons, virtuals, singles;
    Spin spins[2];
    bool rotated;

    Excitations(Index size, Index alpha, Index beta, bool rotated)
        : electrons(alpha + beta), virtuals(2 * size - electrons),
          singles(alpha * (size - alpha) + beta * (size - beta)),
          spins{{0, alpha, 0, size - alpha, 0}, {alpha, beta, size - alpha, size - beta, alpha * (size - alpha)}},
          rotated(rotated) {}

    Index spin_of(Index electron) const { return electron >= spins[1].first; }
};

// One side of the overlap: E, f and W.
struct Residual {
    double energy;
    const double *fock;
    Matrix<double> coupling;
};

// ¼ Σ W_bra ∘ R W_ket Rᵀ, which is nearly all of the work. The ket's holes are transformed, and one particle of each.
template <class Real> class Doubles : Excitations {
    // W as blocks[first + second][k, l, c, d]. Rows of d are read in whole vectors, so each ends with numbers that mean
    // nothing. They meet zeros.
    struct Packed {
        Real *blocks[3];
        const double *source = nullptr;
    };

    Index most_virtuals, width, plane;
    Packed bra, ket;
    Matrix<Real> holes, particles[2][2], from_bra, from_ket;
    Real *half, *whole, *difference;

    void pack(const Residual &residual, Packed &packed) const {
        if (packed.source == residual.coupling.at) return;
        packed.source = residual.coupling.at;
        for (Index block = 0; block < 3; block++) {
            const Spin first = spins[block / 2], second = spins[block > 0];
            const Index area = first.virtuals * second.virtuals;
            for (Index k = 0; k < first.count; k++) {
                for (Index c = 0; c < first.virtuals; c++) {
                    const double *row = &residual.coupling(first.singles_at + k * first.virtuals + c, second.singles_at);
                    Real *target = packed.blocks[block] + k * second.count * area + c * second.virtuals;
                    for (Index l = 0; l < second.count; l++, row += second.virtuals, target += area) {
                        for (Index d = 0; d < second.virtuals; d++) target[d] = row[d];
                    }
                }
            }
        }
    }

    // W[ia, jb] as a matrix over a and b.
    Matrix<Real> bra_pair(Index i, Index j) const {
        const Spin first = spins[spin_of(i)], second = spins[spin_of(j)];
        if (spin_of(i) > spin_of(j)) return bra_pair(j, i).transposed();
        const Index pair = (i - first.first) * second.count + j - second.first;
        return {bra.blocks[spin_of(i) + spin_of(j)] + pair * first.virtuals * second.virtuals, second.virtuals};
    }

    double contract_block(Index spin1, Index spin2) {
        const Spin first = spins[spin1], second = spins[spin2];
        const Index area = first.virtuals * second.virtuals, run = padded(second.count * area), stride = padded(area);
        const Index i0 = rotated ? 0 : first.first, rows = rotated ? electrons : first.count;
        const Index j0 = rotated ? 0 : second.first, columns = rotated ? electrons : second.count;
        if (!area || !first.count || !second.count) return 0;
        const auto transformed = [&](Index i, Index j) { return whole + ((i - i0) * columns + j - j0) * stride; };
        transform<Real>(rows, run, first.count, holes.from(first.first, i0).transposed(),
                        {ket.blocks[spin1 + spin2], second.count * area}, {half, run});
        for (Index i = i0; i < i0 + rows; i++) {
            const Index j = spin1 == spin2 ? i + 1 : j0;
            transform<Real>(j0 + columns - j, stride, second.count, holes.from(second.first, j).transposed(),
                            {half + (i - i0) * run, area}, {transformed(i, j), stride});
        }
        const Index row_width = padded(second.virtuals);
        const Matrix<Real> left{from_bra.at, row_width}, right{from_ket.at, row_width};
        double total = 0;
        for (Index i = i0; i < i0 + rows; i++) {
            for (Index j = j0; j < j0 + columns; j++) {
                const bool alike = spin_of(i) == spin_of(j);
                if (i >= j && (alike || spin1 == spin2)) continue;
                Real *doubles = transformed(i, j);
                if (rotated && spin1 != spin2) {
                    const Real *exchanged = transformed(j, i);
                    for (Index x = 0; x < area; x++) difference[x] = doubles[x] - exchanged[x];
                    doubles = difference;
                }
                const Index a = spins[spin_of(i)].virtuals, b = spins[spin_of(j)].virtuals;
                transform<Real>(a, row_width, b, bra_pair(i, j), particles[spin_of(j)][spin2], left);
                transform<Real>(a, row_width, first.virtuals, particles[spin_of(i)][spin1], {doubles, second.virtuals},
                                right);
                total += (alike && spin1 == spin2 ? 0.5 : 1.0) * dot(a * row_width, left.at, right.at);
            }
        }
        return total;
    }

  public:
    Doubles(Scratch &scratch, Excitations shape)
        : Excitations(shape), most_virtuals(larger(spins[0].virtuals, spins[1].virtuals)), width(padded(most_virtuals)),
          plane(padded(most_virtuals * most_virtuals)), holes(scratch.matrix<Real>(electrons, electrons)),
          from_bra(scratch.matrix<Real>(most_virtuals, width)), from_ket(scratch.matrix<Real>(most_virtuals, width)) {
        const Index most = larger(spins[0].count, spins[1].count), rows = rotated ? electrons : most;
        half = scratch.take<Real>(rows * (most * plane + 8) + 8, true);
        whole = scratch.take<Real>(rows * rows * plane + 8, true), difference = scratch.take<Real>(plane + 8, true);
        for (Index block = 0; block < 3; block++) {
            bra.blocks[block] = scratch.take<Real>(most * most * plane);
            ket.blocks[block] = scratch.take<Real>(most * most * plane + 8, true);
        }
        for (Index block = 0; block < 4; block++) {
            particles[block / 2][block % 2] = scratch.matrix<Real>(most_virtuals, width, true);
        }
    }

    // `inverse` is V⁻¹ and `complement` is C − A V⁻¹ B.
    double between(const Residual &left, const Residual &right, Matrix<double> inverse, Matrix<double> complement) {
        pack(left, bra), pack(right, ket);
        for (Index k = 0; k < electrons; k++) {
            for (Index i = 0; i < electrons; i++) holes(k, i) = inverse(k, i);
        }
        for (Index block = 0; block < 4; block++) {
            const Spin first = spins[block / 2], second = spins[block % 2];
            for (Index a = 0; a < first.virtuals; a++) {
                const double *row = &complement(first.first_virtual + a, second.first_virtual);
                Real *target = &particles[block / 2][block % 2](a, 0);
                for (Index c = 0; c < second.virtuals; c++) target[c] = row[c];
            }
        }
        return contract_block(0, 0) + contract_block(0, 1) + contract_block(1, 1);
    }
};

class ResidualKernel : Excitations {
    const Index width;
    Matrix<double> v, a_transposed, b, c, inverse, complement, z_bra, z_ket, g_bra, g_ket;
    Matrix<Lanes> destroyed, inverses;
    double *flat;
    Partners partners;
    Doubles<double> double_precision;
    Doubles<float> single_precision;

    // Fill g = f + W z, and return e. Both z and g are (electrons, virtuals), over both spins.
    double contract(const Residual &residual, Matrix<double> z, Matrix<double> g) {
        for (Index x = 0; x < electrons * width; x++) g.at[x] = 0;
        for (Index i = 0, x = 0; i < electrons; i++) {
            const Spin spin = spins[spin_of(i)];
            for (Index a = 0; a < spin.virtuals; a++) flat[x++] = z(i, spin.first_virtual + a);
        }
        const Index up = spins[0].virtuals, down = spins[1].virtuals;
        for (Index i = 0, x = 0; i < electrons; i++) {
            const Spin spin = spins[spin_of(i)];
            for (Index a = 0; a < spin.virtuals; a++, x++) {
                const double *row = &residual.coupling(x, 0);
                g(i, spin.first_virtual + a) = residual.fock[x] + dot(singles, row, flat);
                if (!rotated || spin_of(i)) continue;
                row += spins[1].singles_at;
                for (Index j = spins[1].first; j < electrons; j++, row += down) {
                    add_multiple(down, -z(j, a), row, &g(i, up));
                    g(j, a) -= dot(down, row, &z(i, up));
                }
            }
        }
        return residual.energy + (dot(singles, residual.fock, flat) + dot(electrons * width, g.at, z.at)) / 2;
    }

    // The overlap over det V, with V⁻¹ from a lane of `inverses`.
    double regular(const Residual &bra, const Residual &ket, Index lane, bool in_single_precision) {
        for (Index k = 0; k < electrons; k++) {
            for (Index i = 0; i < electrons; i++) inverse(k, i) = inverses(k, i)[lane];
        }
        transform(electrons, width, electrons, inverse.transposed(), a_transposed, z_bra);
        transform(electrons, width, electrons, inverse, b, z_ket);
        transform(virtuals, width, electrons, a_transposed.transposed(), z_ket, complement);
        for (Index x = 0; x < virtuals * width; x++) complement.at[x] = c.at[x] - complement.at[x];
        double total = contract(bra, z_bra, g_bra) * contract(ket, z_ket, g_ket);
        transform(electrons, width, electrons, inverse, g_bra, z_bra);
        transform(electrons, width, virtuals, z_bra, complement, z_ket);
        total += dot(electrons * width, z_ket.at, g_ket.at);
        return total + (in_single_precision ? single_precision.between(bra, ket, inverse, complement)
                                 : double_precision.between(bra, ket, inverse, complement));
    }

    Conditioning invert_overlap(const Lanes *nodes) {
        for (Index i = 0; i < electrons; i++) {
            for (Index k = 0; k < electrons; k++) destroyed(i, k) = splat(v(i, k));
        }
        for (Index k = 0; nodes && k < electrons; k++) {
            if (partners[k] >= 0) destroyed(partners[k], k) += *nodes;
        }
        Conditioning conditioning;
        conditioning.invert_block(electrons, destroyed, inverses);
        return conditioning;
    }

  public:
    ResidualKernel(Scratch &scratch, Excitations shape)
        : Excitations(shape), width(padded(virtuals)), destroyed(scratch.matrix<Lanes>(electrons, electrons)),
          inverses(scratch.matrix<Lanes>(electrons, electrons)), flat(scratch.take<double>(singles)),
          partners(scratch, electrons), double_precision(scratch, shape), single_precision(scratch, shape) {
        Matrix<double> *const thin[] = {&a_transposed, &b, &z_bra, &z_ket, &g_bra, &g_ket};
        for (Matrix<double> *matrix : thin) *matrix = scratch.matrix<double>(electrons, width, true);
        v = scratch.matrix<double>(electrons, electrons), inverse = scratch.matrix<double>(electrons, electrons);
        c = scratch.matrix<double>(virtuals, width, true), complement = scratch.matrix<double>(virtuals, width);
    }

    // [V B; A C], from the overlaps of the spatial orbitals and what a rotation makes of them.
    void place(const double *factors, const double *spatial) {
        for (Index p = 0; p < electrons + virtuals; p++) {
            const bool is_occupied = p < electrons;
            const Matrix<double> left = is_occupied ? v.from(p, 0) : a_transposed.transposed().from(p - electrons, 0);
            double *right = is_occupied ? &b(p, 0) : &c(p - electrons, 0);
            for (Index k = 0; k < electrons; k++) left(0, k) = *factors++ * *spatial++;
            for (Index q = 0; q < virtuals; q++) right[q] = factors[q] * spatial[q];
            factors += virtuals, spatial += virtuals;
        }
    }

    // `norms` and `doubles_norms` are the products of the two sides', each over the error that is allowed.
    double overlap(const Residual &bra, const Residual &ket, double norms, double doubles_norms) {
        const Conditioning conditioning = invert_overlap(nullptr);
        const double determinant = conditioning.overlap[0], norm = conditioning.inverse_norm[0];
        const double cancelled = magnitude(determinant) * norm * norm, size = cancelled / (electrons * electrons);
        if (norm < 1e12 && cancelled < LARGEST_REGULAR) {
            if (size * norms < 1) return 0;
            return determinant * regular(bra, ket, 0, SINGLE_PRECISION * size * doubles_norms < 1);
        }
        if (!partners.find(rotated ? electrons : spins[0].count, v.transposed())) return 0;
        const Interpolation rule(partners.degree / 2 * 2 + 2);
        double total = 0;
        for (Index first = 0; first < rule.count; first += LANES) {
            const Lanes nodes = rule.lanes_from(first);
            const Conditioning at_nodes = invert_overlap(&nodes);
            for (Index lane = 0; lane < smaller(LANES, rule.count - first); lane++) {
                const double mean = at_nodes.inverse_norm[lane] / electrons, weight = rule.weights[first + lane];
                const double node_size = magnitude(weight * at_nodes.overlap[lane]) * mean * mean;
                const bool in_single_precision = SINGLE_PRECISION * node_size * doubles_norms < 1;
                total += weight * at_nodes.overlap[lane] * regular(bra, ket, lane, in_single_precision);
            }
        }
        return total;
    }
};

// `out` is (rotations, chosen): one bra with the chosen kets. `sizes` are the two norms that `overlap` takes.
EXPORT residual_row(Index size, Index alpha, Index beta, Index rotated, Index rotations, const double *factors,
                    double bra_energy, const double *bra_fock, double *bra_coupling, Index kets,
                    const double *energies, const double *focks, double *couplings, Index count, const Index *chosen,
                    const double *overlaps, const double *sizes, double *out) {
    if (!all_below(kets, chosen, count)) return BAD_INDEX;
    const Excitations shape(size, alpha, beta, rotated);
    const Index singles = shape.singles, area = 4 * size * size;
    Scratch scratch;
    ResidualKernel kernel(scratch, shape);
    if (scratch.failed) return OUT_OF_MEMORY;
    const Residual bra{bra_energy, bra_fock, {bra_coupling, singles}};
    for (Index at = 0; at < count; at++) {
        const Index index = chosen[at];
        const Residual ket{energies[index], focks + index * singles, {couplings + index * singles * singles, singles}};
        for (Index rotation = 0; rotation < rotations; rotation++) {
            const Index place = rotation * count + at;
            kernel.place(factors + rotation * area, overlaps + at * area);
            out[place] = kernel.overlap(bra, ket, sizes[place], sizes[rotations * count + place]);
        }
    }
    return 0;
}
