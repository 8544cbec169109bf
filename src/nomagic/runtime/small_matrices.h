// Linear algebra on matrices so small that BLAS would spend longer packing them than multiplying them.
#pragma once
#include "runtime/vectors.h"

template <class T> struct Product {
    Index inner;
    Matrix<T> a, b, out;
    bool add;
};

// ROWS × VECTORS sums, which all stay in registers. A short last group goes to a smaller tile.
template <class T, int BYTES, int ROWS, int VECTORS>
static void transform_tile(const Product<T> &product, Index first_row, Index rows, Index column) {
    typedef T Vector __attribute__((vector_size(BYTES), aligned(sizeof(T))));
    const Index inner = product.inner, a_row = product.a.row, a_column = product.a.column, b_row = product.b.row;
    for (; rows >= ROWS; rows -= ROWS, first_row += ROWS) {
        Vector sums[ROWS][VECTORS] = {};
        const T *a = &product.a(first_row, 0), *b = product.b.at + column;
        for (Index p = 0; p < inner; p++, a += a_column, b += b_row) {
            UNROLLED for (int i = 0; i < ROWS; i++) {
                UNROLLED for (int v = 0; v < VECTORS; v++) sums[i][v] += a[i * a_row] * ((const Vector *)b)[v];
            }
        }
        T *out = product.out.at + first_row * product.out.row + column;
        const Index out_row = product.out.row;
        if (product.add) {
            UNROLLED for (int i = 0; i < ROWS; i++) {
                UNROLLED for (int v = 0; v < VECTORS; v++) sums[i][v] += ((Vector *)(out + i * out_row))[v];
            }
        }
        UNROLLED for (int i = 0; i < ROWS; i++) {
            UNROLLED for (int v = 0; v < VECTORS; v++) ((Vector *)(out + i * out_row))[v] = sums[i][v];
        }
    }
    if constexpr (ROWS > 1) {
        if (rows) transform_tile<T, BYTES, ROWS - 1, VECTORS>(product, first_row, rows, column);
    }
}

// out = a b, or out += a b. The rows of b and out are contiguous, and `width` is whole lanes or `padded`.
template <class T>
static void transform(Index rows, Index width, Index inner, Matrix<T> a, Matrix<T> b, Matrix<T> out, bool add = false) {
    constexpr Index WIDE = VECTOR_BYTES / sizeof(T), GROUP = 24;
    const Product<T> product{inner, a, b, out, add};
    for (Index first = 0; first < rows; first += GROUP) {
        Index count = smaller(GROUP, rows - first), column = 0;
        for (Index left = width / WIDE, taken; left; left -= taken, column += taken * WIDE) {
            taken = left == 3 ? 3 : smaller<Index>(left, 2);
            if (taken == 3) transform_tile<T, VECTOR_BYTES, 4, 3>(product, first, count, column);
            if (taken == 2) transform_tile<T, VECTOR_BYTES, 6, 2>(product, first, count, column);
            if (taken == 1) transform_tile<T, VECTOR_BYTES, 8, 1>(product, first, count, column);
        }
        if constexpr (WIDE > 8) {
            if (column < width) transform_tile<T, VECTOR_BYTES / 2, 8, 1>(product, first, count, column);
        }
    }
}

// The same in each lane, with one matrix a for them all.
INLINE void transform(Index rows, Index columns, Index inner, Matrix<double> a, Matrix<Lanes> b, Matrix<Lanes> out,
                      bool add = false) {
    transform<double>(rows, columns * LANES, inner, a, in_lane(b, 0), in_lane(out, 0), add);
}

template <int ROWS, int COLUMNS>
static void multiply_tile(const Product<Lanes> &product, Index i0, Index rows, Index j0, Index columns) {
    if constexpr (ROWS > 1) {
        if (rows < ROWS) return multiply_tile<ROWS - 1, COLUMNS>(product, i0, rows, j0, columns);
    }
    const Matrix<Lanes> left = product.a, right = product.b, out = product.out;
    for (; columns >= COLUMNS; columns -= COLUMNS, j0 += COLUMNS) {
        Lanes sums[ROWS][COLUMNS] = {};
        const Lanes *a = &left(i0, 0), *b = &right(0, j0);
        for (Index k = product.inner; k; k--, a += left.column, b += right.row) {
            UNROLLED for (int i = 0; i < ROWS; i++) {
                UNROLLED for (int j = 0; j < COLUMNS; j++) sums[i][j] += a[i * left.row] * b[j * right.column];
            }
        }
        UNROLLED for (int i = 0; i < ROWS; i++) {
            UNROLLED for (int j = 0; j < COLUMNS; j++) {
                out(i0 + i, j0 + j) = product.add ? out(i0 + i, j0 + j) + sums[i][j] : sums[i][j];
            }
        }
    }
    if constexpr (COLUMNS > 1) {
        if (columns) multiply_tile<ROWS, COLUMNS - 1>(product, i0, rows, j0, columns);
    }
}

// out = a b, or out += a b: a separate matrix product in each lane.
static void multiply(Index rows, Index columns, Index inner, Matrix<Lanes> a, Matrix<Lanes> b, Matrix<Lanes> out,
                     bool add = false) {
    const Product<Lanes> product{inner, a, b, out, add};
    for (Index i = 0; i < rows; i += 3) multiply_tile<3, 3>(product, i, rows - i, 0, columns);
}

// One step of `invert`, on the columns first:last. `column` is the pivot's, and `weights` are those of the rows to add.
template <int AT_ONCE>
static void eliminate(Matrix<Lanes> matrix, Index size, Index k, Index first, Index last, const Lanes *column,
                      Index stride, const Lanes *weight, Lanes reciprocal) {
    for (; first + AT_ONCE <= last; first += AT_ONCE) {
        Lanes *const top = &matrix(0, first), scaled[AT_ONCE] = {};
        if (weight) {
            for (Index i = k + 1; i < size; i++) {
                UNROLLED for (int j = 0; j < AT_ONCE; j++) scaled[j] += column[i * stride] * top[i * matrix.row + j];
            }
            UNROLLED for (int j = 0; j < AT_ONCE; j++) scaled[j] *= *weight;
        }
        UNROLLED for (int j = 0; j < AT_ONCE; j++) scaled[j] = (scaled[j] + top[k * matrix.row + j]) * reciprocal;
        for (Index i = 0; i < size; i++) {
            const Lanes factor = column[i * stride];
            UNROLLED for (int j = 0; j < AT_ONCE; j++) top[i * matrix.row + j] -= factor * scaled[j];
        }
        UNROLLED for (int j = 0; j < AT_ONCE; j++) top[k * matrix.row + j] = scaled[j];
    }
    if constexpr (AT_ONCE > 1) {
        if (first < last) eliminate<AT_ONCE / 2>(matrix, size, k, first, last, column, stride, weight, reciprocal);
    }
}

// Gauss-Jordan elimination, which destroys `matrix` and returns its determinant. Rows are contiguous.
//
// Lanes cannot swap different rows cheaply. So if a pivot is small, the rows below are added to its row, each weighted
// by its entry in that column. A singular lane ends with infinities or NaNs, and does not disturb the others.
static Lanes invert(Index size, Matrix<Lanes> matrix, Matrix<Lanes> inverse) {
    for (Index i = 0; i < size; i++) {
        for (Index j = 0; j < size; j++) inverse(i, j) = splat(i == j);
    }
    Lanes determinant = splat(1);
    Index filled = 0;
    for (Index k = 0; k < size; k++) {
        const Lanes *column = &matrix(0, k);
        Lanes pivot = matrix(k, k), squares = {}, weight = {};
        for (Index i = k + 1; i < size; i++) squares += matrix(i, k) * matrix(i, k);
        bool is_small = false;
        for (Index lane = 0; lane < LANES; lane++) is_small |= 4 * pivot[lane] * pivot[lane] < squares[lane];
        if (is_small) {
            for (Index lane = 0; lane < LANES; lane++) {
                double length = __builtin_sqrt(squares[lane] + pivot[lane] * pivot[lane]);
                weight[lane] = (pivot[lane] < 0 ? -1 : 1) / length;
            }
            pivot += weight * squares;
        }
        filled = is_small ? size : larger(filled, k + 1);
        determinant *= pivot;
        eliminate<4>(matrix, size, k, k + 1, size, column, matrix.row, is_small ? &weight : nullptr, 1 / pivot);
        eliminate<4>(inverse, size, k, 0, filled, column, matrix.row, is_small ? &weight : nullptr, 1 / pivot);
    }
    return determinant;
}

template <class T> static T dot(Index count, const T *a, const T *b) {
    typedef T Vector __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(T))));
    constexpr Index WIDE = VECTOR_BYTES / sizeof(T);
    Vector sums[4] = {};
    Index x = 0;
    for (; x + 4 * WIDE <= count; x += 4 * WIDE) {
        UNROLLED for (int v = 0; v < 4; v++) sums[v] += ((const Vector *)(a + x))[v] * ((const Vector *)(b + x))[v];
    }
    for (; x + WIDE <= count; x += WIDE) sums[0] += *(const Vector *)(a + x) * *(const Vector *)(b + x);
    sums[0] += sums[1] + (sums[2] + sums[3]);
    T total = 0;
    for (Index lane = 0; lane < WIDE; lane++) total += sums[0][lane];
    for (; x < count; x++) total += a[x] * b[x];
    return total;
}

// y += factor x
template <class T> INLINE void add_multiple(Index count, T factor, const T *__restrict x, T *__restrict y) {
    for (Index at = 0; at < count; at++) y[at] += factor * x[at];
}
