#include "runtime/small_matrices.h"

EXPORT thin_product(Index rows, Index width, Index inner, double *matrix, double *thin, double *out) {
    transform<double>(rows, width, inner, {matrix, inner}, {thin, width}, {out, width});
    return 0;
}
