"""The Pauli strings that commute with every term of a sum over two-level sites."""

from collections.abc import Sequence

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.binary import null_space
from nomagic.ansatz.products.operator import PAULI
from nomagic.ansatz.products.terms import TermSum

#: (2, sites) of bits: where a string has X or Y, and where it has Z or Y.
String = Array
_BITS = {"X": (1, 0), "Y": (1, 1), "Z": (0, 1)}


def letters(string: String) -> dict[int, str]:
    """The string as {site: "X", "Y" or "Z"}, without its identities."""
    return {site: "IZXY"[2 * x + z] for site, (x, z) in enumerate(string.T.tolist()) if x or z}


def find_pauli_parities(
    operator: TermSum, count: int, most: int, known: Sequence[String], shifts: Array, *, real: bool, only_z: bool
) -> list[String]:
    """Up to `most` strings that commute with the operator, the `known` ones and each other, and are independent.

    Each is unchanged by the permutations of the sites in `shifts`. If `real`, it has an even number of Y.
    """
    conditions = [_commuting_with(_pack(string), count) for string in known]
    for factors in operator.terms:
        term = 0
        for site, index in factors:
            matrix = operator.matrices[index]
            present = [bits for name, bits in _BITS.items() if abs(np.vdot(PAULI[name], matrix)) > 1e-12]
            parts = [x << site | z << count + site for x, z in present]
            if len(parts) == 1 and abs(np.trace(matrix)) < 1e-12:
                term |= parts[0]
            else:  # no single Pauli matrix: each of its parts must commute by itself
                conditions += [_commuting_with(part, count) for part in parts]
        conditions.append(_commuting_with(term, count))
    conditions += [1 << site for site in range(count)] * only_z
    for sites in shifts:
        conditions += [1 << at + i ^ 1 << at + j for i, j in enumerate(sites.tolist()) for at in (0, count)]
    waiting, chosen = null_space(conditions, 2 * count), [_pack(string) for string in known]
    while waiting and len(chosen) < len(known) + most:
        is_real = [(number & number >> count).bit_count() % 2 == 0 for number in waiting]
        if real and not any(is_real):
            waiting = [waiting[0] ^ other for other in waiting[1:] if _commute(waiting[0], other, count)]
            continue
        string = waiting.pop(is_real.index(True) if real else 0)
        if len(null_space([*chosen, string], 2 * count)) < len(null_space(chosen, 2 * count)):
            chosen.append(string)
            clashing = [other for other in waiting if not _commute(string, other, count)]
            waiting = [other for other in waiting if other not in clashing]
            waiting += [clashing[0] ^ other for other in clashing[1:]]
    return [np.array([packed >> bit & 1 for bit in range(2 * count)]).reshape(2, -1) for packed in chosen[len(known) :]]


def _pack(string: String) -> int:
    return sum(1 << bit for bit in np.flatnonzero(string).tolist())


def _commuting_with(number: int, count: int) -> int:
    """The bits of which a string must share an even number to commute with this one."""
    return number >> count | (number & (1 << count) - 1) << count


def _commute(first: int, second: int, count: int) -> bool:
    return (first & _commuting_with(second, count)).bit_count() % 2 == 0
