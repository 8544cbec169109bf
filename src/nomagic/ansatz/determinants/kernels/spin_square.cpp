// <S²> − S_z(S_z + 1) between plain determinants, from the overlaps of their orbitals. spin_square.py has the formula.
#include "ansatz/determinants/kernels/blocks.h"

class SpinKernel {
    const Index size, alpha, beta, electrons;
    double *bras;
    Lanes *kets;
    Matrix<Lanes> overlaps, inverse, turned;
    Lanes values[BATCH];

    Matrix<double> bra_of(Job job) const { return {bras + job.bra * electrons * size, size}; }

    void place(Job job) {
        transform(electrons, electrons, size, bra_of(job), {kets + job.block * size * electrons, electrons}, overlaps);
    }

  public:
    static constexpr Index SLOTS = 1;

    SpinKernel(Scratch &scratch, Index size, Index alpha, Index beta, double *bras, Lanes *kets)
        : size(size), alpha(alpha), beta(beta), electrons(alpha + beta), bras(bras), kets(kets),
          overlaps(scratch.matrix<Lanes>(electrons, electrons)), inverse(scratch.matrix<Lanes>(electrons, electrons)),
          turned(scratch.matrix<Lanes>(electrons, electrons)) {}

    double energy_of(Index) const { return 0; }
    bool is_singular(const Conditioning &found, Index lane) const { return found.is_singular(lane); }
    bool is_negligible(const Conditioning &) const { return false; }

    bool find_partners(Job job, Index lane, Partners &partners) {
        place(job);
        return partners.find(alpha, [&](Index j, Index i) { return overlaps(i, j)[lane]; });
    }

    Conditioning begin(Index slot, Job job, const Shift *shift) {
        place(job);
        const Matrix<double> bra = bra_of(job);
        for (Index j = 0; shift && j < electrons; j++) {
            const Index partner = shift->partners[j];
            for (Index i = 0; i < electrons; i++) {
                const double added = partner < 0 ? 0 : dot(size, &bra(i, 0), &bra(partner, 0));
                overlaps(i, j) = overlaps(i, j)[shift->lane] + added * shift->nodes;
            }
        }
        Conditioning found;
        found.invert_block(alpha, overlaps, inverse);
        found.invert_block(beta, overlaps.from(alpha, alpha), inverse.from(alpha, alpha));
        multiply(alpha, beta, alpha, inverse, overlaps.from(0, alpha), turned.from(0, alpha));
        multiply(beta, alpha, beta, inverse.from(alpha, alpha), overlaps.from(alpha, 0), turned.from(alpha, 0));
        Lanes unpaired = splat(smaller(alpha, beta));
        for (Index i = 0; i < alpha; i++) {
            for (Index j = alpha; j < electrons; j++) unpaired -= turned(i, j) * turned(j, i);
        }
        values[slot] = found.overlap * unpaired;
        return found;
    }

    void couple(Index) {}
    Lanes finish(Index slot, Lanes *) { return values[slot]; }
};

EXPORT spin_pairs(Index size, Index alpha, Index beta, Index count, double *bras, Index blocks, Lanes *kets,
                  Lanes *overlap, Lanes *excess) {
    Scratch scratch;
    SpinKernel kernel(scratch, size, alpha, beta, bras, kets);
    BlockLoop loop(scratch, kernel, {blocks, 1, 0, overlap, excess, nullptr}, alpha + beta);
    if (!scratch.failed) loop.fill(0, count * blocks);
    return scratch.failed ? OUT_OF_MEMORY : 0;
}
