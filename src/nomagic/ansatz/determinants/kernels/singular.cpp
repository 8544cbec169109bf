#include "ansatz/determinants/kernels/singular.h"

// For pairs with the `overlaps` (ket orbital, bra orbital): whether each matters, and its `Partners`.
EXPORT find_partners(Index pairs, Index count, Index alpha, double *overlaps, Index *matters, Index *partner_table) {
    Scratch scratch;
    Partners partners(scratch, count);
    if (scratch.failed) return OUT_OF_MEMORY;
    for (Index pair = 0; pair < pairs; pair++) {
        matters[pair] = partners.find(alpha, Matrix<double>{overlaps + pair * count * count, count});
        for (Index j = 0; j < count; j++) partner_table[pair * count + j] = partners[j];
    }
    return 0;
}
