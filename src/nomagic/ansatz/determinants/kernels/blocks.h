// The loop over bras, blocks of kets and spin rotations, which the framed and the sparse kernel share.
//
// A kernel brings its regular formulas in three steps, so that a batch of jobs can share one matrix product:
//   begin(slot, job, shift)   invert V. With a `Shift`, the job is a few of the regular neighbours of one pair.
//   couple(slots)             what the batch does together
//   finish(slot, slopes)      return H, and fill the slopes unless they are null
// It also says which pairs are singular to its precision, finds their partners, and may call a job negligible.
#pragma once
#include "ansatz/determinants/kernels/singular.h"

constexpr Index BATCH = 16 / LANES;

struct Job {
    Index bra, block, rotation;
};

struct Shift {
    Index lane;
    const Partners &partners;
    Lanes nodes;
};

// As `KetRotations` in Python. Without `action`, there is one rotation that changes nothing.
struct KetRotations {
    Index count, alpha;
    const double *action, *pull_back;
};

// As `Blocks` in Python. `numbers` counts the slopes of a pair, and is 0 without a gradient.
struct Blocks {
    Index blocks, rotations, numbers;
    Lanes *overlap, *hamiltonian, *slopes;

    Index place(Job job) const { return (job.bra * rotations + job.rotation) * blocks + job.block; }
    Lanes *pair_slopes(Job job) const { return numbers ? slopes + (job.bra * blocks + job.block) * numbers : nullptr; }
};

// For a kernel in double precision whose jobs share nothing.
struct UnbatchedKernel {
    static constexpr Index SLOTS = 1;

    double bra_energy(Index) const { return 0; }
    bool is_singular(const Conditioning &conditioning, Index lane) const { return conditioning.is_singular(lane); }
    bool is_negligible(const Conditioning &) const { return false; }
    void couple(Index) {}
};

template <class Kernel> class BlockLoop {
    Kernel &kernel;
    const Blocks out;
    const Interpolation rule{MOST_NODES};
    Partners partners;
    Lanes *batch_slopes, *node_slopes;
    Job jobs[BATCH];
    Conditioning conditionings[BATCH];
    Index waiting = 0;

    // With several rotations, the slopes of each are added to those of the pair afterwards.
    Lanes *slopes_in(Index slot) const {
        return out.rotations > 1 && out.numbers ? batch_slopes + slot * out.numbers : out.pair_slopes(jobs[slot]);
    }

    void interpolate(Job job, Index lane, Lanes *slopes) {
        double overlap = 0, hamiltonian = 0;
        for (Index x = 0; x < out.numbers; x++) slopes[x][lane] = 0;
        if (kernel.find_partners(job, lane, partners)) {
            constexpr Index SLOTS = MOST_NODES / LANES;
            Conditioning at_nodes[SLOTS];
            for (Index slot = 0; slot < SLOTS; slot++) {
                const Shift shift{lane, partners, rule.lanes_from(slot * LANES)};
                at_nodes[slot] = kernel.begin(slot, job, &shift);
            }
            kernel.couple(SLOTS);
            for (Index slot = 0; slot < SLOTS; slot++) {
                const Lanes elements = kernel.finish(slot, out.numbers ? node_slopes : nullptr);
                for (Index node = 0; node < LANES; node++) {
                    const double weight = rule.weights[slot * LANES + node];
                    overlap += weight * at_nodes[slot].overlap[node], hamiltonian += weight * elements[node];
                    for (Index x = 0; x < out.numbers; x++) slopes[x][lane] += weight * node_slopes[x][node];
                }
            }
        }
        out.overlap[out.place(job)][lane] = overlap, out.hamiltonian[out.place(job)][lane] = hamiltonian;
    }

    void flush() {
        if (waiting) kernel.couple(waiting);
        for (Index slot = 0; slot < waiting; slot++) {
            out.hamiltonian[out.place(jobs[slot])] = kernel.finish(slot, slopes_in(slot));
        }
        for (Index slot = 0; slot < waiting; slot++) {
            Lanes *job_slopes = slopes_in(slot), *total = out.pair_slopes(jobs[slot]);
            for (Index lane = 0; lane < LANES; lane++) {
                if (kernel.is_singular(conditionings[slot], lane)) interpolate(jobs[slot], lane, job_slopes);
            }
            if (job_slopes != total) {
                for (Index x = 0; x < out.numbers; x++) total[x] += job_slopes[x];
            }
        }
        waiting = 0;
    }

  public:
    BlockLoop(Scratch &scratch, Kernel &kernel, Blocks out, Index electrons)
        : kernel(kernel), out(out), partners(scratch, electrons),
          batch_slopes(scratch.take<Lanes>(out.rotations > 1 ? BATCH * out.numbers : 0)),
          node_slopes(scratch.take<Lanes>(out.numbers)) {}

    // Over a range of the pairs of a bra and a block. A batch keeps to one bra.
    void fill(Index start, Index stop) {
        for (Index pair = start; pair < stop; pair++) {
            for (Index rotation = 0; rotation < out.rotations; rotation++) {
                const Job job = jobs[waiting] = {pair / out.blocks, pair % out.blocks, rotation};
                const Conditioning &conditioning = conditionings[waiting] = kernel.begin(waiting, job, nullptr);
                const bool negligible = kernel.is_negligible(conditioning);
                if (rotation == 0 && (out.rotations > 1 || negligible)) {
                    for (Index x = 0; x < out.numbers; x++) out.pair_slopes(job)[x] = Lanes{};
                }
                out.overlap[out.place(job)] = conditioning.overlap;
                if (negligible) {
                    out.hamiltonian[out.place(job)] = conditioning.overlap * kernel.bra_energy(job.bra);
                } else if (++waiting == Kernel::SLOTS) {
                    flush();
                }
            }
            if ((pair + 1) % out.blocks == 0 || pair + 1 == stop) flush();
        }
    }
};
