"""Linear algebra over GF(2), with each vector as the bits of a whole number."""

from collections.abc import Iterable


def null_space(rows: Iterable[int], width: int) -> list[int]:
    """A basis of the vectors of `width` bits that share an even number of bits with every row."""
    basis = [1 << bit for bit in range(width)]
    for row in sorted(set(rows)):
        odd = [vector for vector in basis if (vector & row).bit_count() % 2]
        if odd:
            pivot, changed = odd[0], set(odd)
            basis = [vector ^ pivot if vector in changed else vector for vector in basis if vector != pivot]
    return basis
