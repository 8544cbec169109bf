#include "runtime/small_matrices.h"

// The L-BFGS recursion. `newton` comes in as the preconditioned gradient; `gradient` is overwritten.
EXPORT two_loops(Index problems, Index memory, Index size, double *gradient, double *newton, const double *history,
                 const double *curvatures, const Index *stored, double *weights) {
    for (Index problem = 0; problem < problems; problem++) {
        const Index count = smaller(stored[problem], memory);
        double scale = 1;
        for (Index age = 0; age < count; age++) {
            const Index slot = (stored[problem] - 1 - age) % memory;
            const double *step = history + 3 * slot * size, *change = step + size, *preconditioned = change + size;
            if (age == 0) {
                const double stiffness = dot(size, change, preconditioned);
                scale = stiffness > 0 ? curvatures[slot] / stiffness : 1;
            }
            weights[slot] = dot(size, step, gradient) / curvatures[slot];
            add_multiple(size, -weights[slot], change, gradient);
            add_multiple(size, -weights[slot], preconditioned, newton);
        }
        for (Index x = 0; x < size; x++) newton[x] *= scale;
        for (Index at = 0; at < count; at++) {
            const Index slot = (stored[problem] - count + at) % memory;
            const double *step = history + 3 * slot * size, *change = step + size;
            add_multiple(size, weights[slot] - dot(size, change, newton) / curvatures[slot], step, newton);
        }
        gradient += size, newton += size, history += 3 * memory * size, curvatures += memory;
    }
    return 0;
}
