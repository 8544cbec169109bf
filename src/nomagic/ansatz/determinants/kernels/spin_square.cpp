// <S²> − S_z(S_z + 1) between plain determinants, from the overlaps of their orbitals. spin_square.py has the formula.
#include "ansatz/determinants/kernels/blocks.h"

class SpinKernel : public UnbatchedKernel {
    const Index size, alpha, beta, electrons;
    double *bras;
    Lanes *kets;
    Matrix<Lanes> overlaps, inverse, solved;  // solved = V⁻¹ C
    Lanes values[BATCH];

    Matrix<double> bra_orbitals(Job job) const { return {bras + job.bra * electrons * size, size}; }

    void place(Job job) {
        const Matrix<Lanes> ket{kets + job.block * size * electrons, electrons};
        transform(electrons, electrons, size, bra_orbitals(job), ket, overlaps);
    }

  public:
    SpinKernel(Scratch &scratch, Index size, Index alpha, Index beta, double *bras, Lanes *kets)
        : size(size), alpha(alpha), beta(beta), electrons(alpha + beta), bras(bras), kets(kets),
          overlaps(scratch.matrix<Lanes>(electrons, electrons)), inverse(scratch.matrix<Lanes>(electrons, electrons)),
          solved(scratch.matrix<Lanes>(electrons, electrons)) {}

    bool find_partners(Job job, Index lane, Partners &partners) {
        place(job);
        return partners.find(alpha, [&](Index j, Index i) { return overlaps(i, j)[lane]; });
    }

    Conditioning begin(Index slot, Job job, const Shift *shift) {
        place(job);
        const Matrix<double> bra = bra_orbitals(job);
        for (Index j = 0; shift && j < electrons; j++) {
            const Index partner = shift->partners[j];
            for (Index i = 0; i < electrons; i++) {
                const double added = partner < 0 ? 0 : dot(size, &bra(i, 0), &bra(partner, 0));
                overlaps(i, j) = overlaps(i, j)[shift->lane] + added * shift->nodes;
            }
        }
        Conditioning conditioning;
        conditioning.invert_block(alpha, overlaps, inverse);
        conditioning.invert_block(beta, overlaps.from(alpha, alpha), inverse.from(alpha, alpha));
        multiply(alpha, beta, alpha, inverse, overlaps.from(0, alpha), solved.from(0, alpha));
        multiply(beta, alpha, beta, inverse.from(alpha, alpha), overlaps.from(alpha, 0), solved.from(alpha, 0));
        Lanes unpaired = splat(smaller(alpha, beta));
        for (Index i = 0; i < alpha; i++) {
            for (Index j = alpha; j < electrons; j++) unpaired -= solved(i, j) * solved(j, i);
        }
        values[slot] = conditioning.overlap * unpaired;
        return conditioning;
    }

    Lanes finish(Index slot, Lanes *) { return values[slot]; }
};

EXPORT spin_pairs(Index size, Index alpha, Index beta, Index bras, double *orbitals, Index blocks, Lanes *kets,
                  Lanes *overlap, Lanes *contamination) {
    Scratch scratch;
    SpinKernel kernel(scratch, size, alpha, beta, orbitals, kets);
    BlockLoop loop(scratch, kernel, {blocks, 1, 0, overlap, contamination, nullptr}, alpha + beta);
    if (!scratch.failed) loop.fill(0, bras * blocks);
    return scratch.failed ? OUT_OF_MEMORY : 0;
}
