#include "runtime/small_matrices.h"

static void remove_rows(Index size, const double *rows, Index count, double *target) {
    for (Index j = 0; j < count; j++) add_multiple(size, -dot(size, target, rows + j * size), rows + j * size, target);
}

EXPORT remove_occupied(Index count, Index electrons, Index size, Index alpha, const double *orbitals, double *steps) {
    for (Index k = 0; k < count; k++, orbitals += electrons * size) {
        for (Index i = 0; i < electrons; i++, steps += size) {
            remove_rows(size, orbitals + (i < alpha ? 0 : alpha * size), i < alpha ? alpha : electrons - alpha, steps);
        }
    }
    return 0;
}

// Gram-Schmidt within each spin. The second pass removes the rounding error of the first.
EXPORT orthonormalize(Index count, Index electrons, Index size, Index alpha, double *orbitals) {
    double *orbital = orbitals;
    for (Index k = 0; k < count; k++) {
        for (Index i = 0; i < electrons; i++, orbital += size) {
            const Index earlier = i < alpha ? i : i - alpha;
            for (int pass = 0; pass < 2; pass++) remove_rows(size, orbital - earlier * size, earlier, orbital);
            const double length = __builtin_sqrt(dot(size, orbital, orbital));
            for (Index p = 0; p < size; p++) orbital[p] /= length;
        }
    }
    return 0;
}
