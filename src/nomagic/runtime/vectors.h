// Vector types, strided views and scratch memory. Nothing here needs the C++ library.
#pragma once
#include <stdint.h>
#include <stdlib.h>
#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(start, bytes)
#endif

#define EXPORT extern "C" __attribute__((visibility("default"))) Index
#define INLINE inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 8")

using Index = int64_t;

// One number for each of several pairs, which move through a kernel together.
typedef double Lanes __attribute__((vector_size(VECTOR_BYTES)));
constexpr Index LANES = VECTOR_BYTES / sizeof(double);
constexpr Index OUT_OF_MEMORY = -1, BAD_INDEX = -2;  // a kernel returns one of these, or 0

template <class T> INLINE T smaller(T a, T b) { return a < b ? a : b; }
template <class T> INLINE T larger(T a, T b) { return a < b ? b : a; }
INLINE double magnitude(double value) { return __builtin_fabs(value); }
INLINE Lanes splat(double value) { return value - Lanes{}; }

// Whether `count` indices, `stride` apart, all lie in [0, end). signatures.py checks shapes, but not what arrays hold.
static bool all_below(Index end, const Index *indices, Index count, Index stride = 1) {
    for (Index at = 0; at < count; at++) {
        if (uint64_t(indices[at * stride]) >= uint64_t(end)) return false;
    }
    return true;
}

// A row of so many numbers, padded to a width that `transform` takes.
INLINE Index padded(Index count) { return (count + 7) / 8 * 8; }

template <class T> struct Matrix {
    T *at;
    Index row, column = 1;

    INLINE T &operator()(Index i, Index j) const { return at[i * row + j * column]; }
    INLINE Matrix from(Index i, Index j) const { return {&(*this)(i, j), row, column}; }
    INLINE Matrix transposed() const { return {at, column, row}; }
};

// The matrix in one lane.
INLINE Matrix<double> in_lane(Matrix<Lanes> matrix, Index lane) {
    return {(double *)matrix.at + lane, matrix.row * LANES, matrix.column * LANES};
}

// Memory that starts on a cache line, and lasts as long as this does. Check `failed` before writing to any.
class Scratch {
    void *last = nullptr;

  public:
    bool failed = false;

    template <class T> T *take(Index count, bool zeroed = false) {
        size_t bytes = count * sizeof(T) + 192;
        void *block = zeroed ? calloc(bytes, 1) : malloc(bytes);
        if (!block) {
            failed = true;
            return nullptr;
        }
        *(void **)block = last;
        last = block;
        T *const start = (T *)(((uintptr_t)block + 64 + sizeof(void *)) / 64 * 64);
        ASAN_POISON_MEMORY_REGION((void **)block + 1, (char *)start - (char *)block - sizeof(void *));
        ASAN_POISON_MEMORY_REGION(start + count, (char *)block + bytes - (char *)(start + count));
        return start;
    }

    template <class T> Matrix<T> matrix(Index rows, Index columns, bool zeroed = false) {
        return {take<T>(rows * columns, zeroed), columns};
    }

    ~Scratch() {
        while (void *block = last) {
            last = *(void **)block;
            free(block);
        }
    }
};
