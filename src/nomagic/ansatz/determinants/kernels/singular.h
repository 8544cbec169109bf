// Pairs whose orbital overlap V is singular, or nearly. singular.py explains the method.
#pragma once
#include "runtime/small_matrices.h"

constexpr double SMALLEST_REGULAR = 2e-3, SHIFT_BELOW = 0.02;
constexpr Index MOST_NODES = 8;

// Chebyshev nodes, and the weights that give a polynomial of degree below `count` at zero. An even count avoids zero.
struct Interpolation {
    Index count;
    double nodes[MOST_NODES] = {}, weights[MOST_NODES] = {};

    explicit Interpolation(Index count) : count(count) {
        for (Index k = 0; k < count; k++) nodes[k] = __builtin_cos(3.14159265358979323846 * (k + 0.5) / count);
        for (Index k = 0; k < count; k++) {
            weights[k] = 1;
            for (Index other = 0; other < count; other++) {
                if (other != k) weights[k] *= nodes[other] / (nodes[other] - nodes[k]);
            }
        }
    }

    Lanes lanes_from(Index first) const {
        Lanes lanes;
        for (Index lane = 0; lane < LANES; lane++) lanes[lane] = nodes[first + lane];
        return lanes;
    }
};

// S = det V and ‖V⁻¹‖², gathered over the diagonal blocks of V.
struct Conditioning {
    Lanes overlap = splat(1), inverse_norm = {};

    void invert_block(Index count, Matrix<Lanes> block, Matrix<Lanes> inverse) {
        overlap *= invert(count, block, inverse);
        for (Index i = 0; i < count; i++) {
            for (Index j = 0; j < count; j++) inverse_norm += inverse(i, j) * inverse(i, j);
        }
    }

    // Rounding error goes as S/σ³, so the other singular values can make up for a small one.
    bool is_singular(Index lane) const {
        constexpr double REGULAR = 1 / (SMALLEST_REGULAR * SMALLEST_REGULAR);
        const double s = overlap[lane], norm = inverse_norm[lane];
        return !(norm < REGULAR || (norm < 1e12 && s * s * norm * norm * norm < REGULAR * REGULAR));
    }
};

// For each of a ket's orbitals, the bra's orbital to add to it, or −1.
class Partners {
    Index count, *of_ket, *taken;
    Matrix<double> overlap;

    // Complete pivoting within one block. Returns how many orbitals it leaves, each with a partner.
    Index pair_small_pivots(Index first, Index last, double least) {
        for (Index remaining = last - first; remaining > 0; remaining--) {
            Index row = first, column = first;
            double largest = 0;
            for (Index j = first; j < last; j++) {
                for (Index i = first; i < last; i++) {
                    if (of_ket[j] == 0 && taken[i] == 0 && magnitude(overlap(j, i)) > largest) {
                        row = j, column = i, largest = magnitude(overlap(j, i));
                    }
                }
            }
            if (largest < least) {
                for (Index j = first, i = first; j < last; j++) {
                    if (of_ket[j] != 0) continue;
                    while (taken[i]) i++;
                    of_ket[j] = i++;
                }
                return remaining;
            }
            of_ket[row] = -1, taken[column] = 1;
            for (Index j = first; j < last; j++) {
                if (of_ket[j] != 0) continue;
                const double factor = overlap(j, column) / overlap(row, column);
                add_multiple(last - first, -factor, &overlap(row, first), &overlap(j, first));
            }
        }
        return 0;
    }

  public:
    // The degree of every result, as a polynomial in the shift.
    Index degree = 0;

    Partners(Scratch &scratch, Index count)
        : count(count), of_ket(scratch.take<Index>(count)), taken(scratch.take<Index>(count)),
          overlap(scratch.matrix<double>(count, count)) {}

    Index operator[](Index ket_orbital) const { return of_ket[ket_orbital]; }

    // given(ket orbital, bra orbital) is V, in two diagonal blocks that part at `split`. With eight or more tiny
    // pivots, at least five of them multiply every result. That is then zero, and false is returned.
    template <class Overlap> bool find(Index split, Overlap given) {
        const double limits[] = {SHIFT_BELOW, SMALLEST_REGULAR};
        for (double least : limits) {
            for (Index j = 0; j < count; j++) {
                of_ket[j] = taken[j] = 0;
                for (Index i = j < split ? 0 : split; i < (j < split ? split : count); i++) overlap(j, i) = given(j, i);
            }
            degree = pair_small_pivots(0, split, least) + pair_small_pivots(split, count, least);
            if (degree < MOST_NODES) return true;
        }
        return false;
    }
};
