"""Pauli sums, a term a line: `-1.0 Z0 Z1`, OpenFermion's `-1.0 [Z0 Z1] +`, or Qiskit's `-1.0 * ZZ`."""

import re

from nomagic.ansatz.coefficients import HERMITIAN_TOLERANCE
from nomagic.ansatz.products.operator import MAX_SITES, SiteOperator
from nomagic.errors import InputError
from nomagic.io.text import NUMBER, excerpt, parse_number

_FACTOR = re.compile(r"[\s*,]*([IXYZ])_?([0-9]+)", re.IGNORECASE)
_LINE = re.compile(
    r"(?P<sign>[+-](?=\s|\(|[IXYZ\[]))?\s*(?P<value>\([^()]*\)|[^\s*,\[]+)?[\s*,]*(?P<rest>.*)", re.IGNORECASE
)
_COMPLEX = re.compile(rf"(?:({NUMBER})(?=[+-]))?({NUMBER})[ij]", re.IGNORECASE)
# One letter for each qubit, the last qubit first.
_LABEL = re.compile(r"(?P<before>.*[\s*,]|[+-])?(?P<label>[IXYZ]+)(?:[\s*,:]+(?P<after>[-+(.0-9][^\s]*))?")


def looks_like_pauli(line: str) -> bool:
    line = _content(line)
    if (labelled := _labelled(line.removesuffix("+").rstrip())) and re.fullmatch(
        r"[-+\s*]*[-+().0-9eEj]*[\s*]*", labelled[0]
    ):
        return True
    return bool(
        re.fullmatch(
            r"\S*\s*\[\s*\]\s*\+?|.*[\s\[*,][XYZ]_?[0-9]+\s*\]?\s*\+?|[XYZ]_?[0-9]+", line[-300:], re.IGNORECASE
        )
    )


def parse_pauli(text: str, name: str) -> SiteOperator:
    terms: list[tuple[complex, list[tuple[int, str]]]] = []
    first_lines: dict[tuple[tuple[int, str], ...], int] = {}
    widths: dict[int, int] = {}
    dangling = 0
    for number, raw in enumerate(text.split("\n"), 1):
        line = _content(raw)
        if not line or (not terms and line.lower() == "qubitoperator:"):
            continue
        dangling = number if line.endswith("+") else 0
        try:
            term, width = _term_and_width(line.removesuffix("+").rstrip())
            widths |= {width: number} if term[1] or width else {}
            if len(widths) > 1:
                raise InputError(
                    f"this term is not written like that on line {min(widths.values())}: labels such as IXZ must all "
                    "have one length, and cannot be mixed with numbered factors such as X0"
                )
            terms.append(term)
        except InputError as error:
            raise InputError(f"{name}, line {number}: {error}") from None
        first_lines.setdefault(tuple(sorted(terms[-1][1])), number)
    if not terms:
        raise InputError(f"{name} has no terms")
    if dangling:
        raise InputError(f"{name}, line {dangling}: the file is cut short, since its last term ends in '+'")
    sums = dict.fromkeys(first_lines, 0j)
    for value, factors in terms:
        sums[tuple(sorted(factors))] += value
    largest = max(map(abs, sums.values()))
    for string, value in sums.items():
        if abs(value.imag) > HERMITIAN_TOLERANCE * largest:
            raise InputError(
                f"{name}, line {first_lines[string]}: the operator is not Hermitian: the coefficient is {value}"
            )
    sites = 1 + max((site for factors in sums for site, _ in factors), default=0)
    return SiteOperator(max([sites, *widths]), [(value.real, factors) for factors, value in sums.items()])


def _content(line: str) -> str:
    return line.partition("#")[0].strip()


def _labelled(line: str) -> tuple[str, str] | None:
    """The coefficient's text and the label, for a term in Qiskit's form. A lone I is the identity in any form."""
    parts = _LABEL.fullmatch(line)
    if not parts or parts["label"] == "I" or re.search("[XYZ]", parts["before"] or ""):
        return None
    return f"{parts['before'] or ''} {parts['after'] or ''}".strip(), parts["label"]


def _term_and_width(line: str) -> tuple[tuple[complex, list[tuple[int, str]]], int]:
    """The width is the length of its label, or 0 if its factors are numbered."""
    if not (labelled := _labelled(line)):
        return _term(line), 0
    coefficient, label = labelled
    if len(label) > MAX_SITES:
        raise InputError(f"a label of {len(label):,} qubits is past the limit of {MAX_SITES:,} sites")
    factors = " ".join(f"{letter}{site}" for site, letter in enumerate(label[::-1]))
    return _term(f"{coefficient} {factors}".strip()), len(label)


def _term(line: str) -> tuple[complex, list[tuple[int, str]]]:
    parts = _LINE.fullmatch(line)
    if parts is None or not (parts["value"] or parts["rest"]):
        raise InputError(f"{excerpt(line)} is not a term")
    token, rest = parts["value"] or "1", parts["rest"]
    if _FACTOR.match(token):
        token, rest = "1", f"{token} {rest}".strip()
    if re.match(r"[0-9]", rest) and "," in line:
        raise InputError(f"{excerpt(line)} has a decimal comma: use a point")
    value = _coefficient(token) * (-1 if parts["sign"] == "-" else 1)
    if rest.startswith("[") and rest.endswith("]"):
        rest = rest[1:-1].strip()
    letters: dict[int, str] = {}
    at = len(rest) if rest.upper() == "I" else 0
    while at < len(rest):
        if not (factor := _FACTOR.match(rest, at)):
            raise InputError(f"{excerpt(rest[at:])} is not a Pauli factor such as X0, Y1 or Z2")
        if len(factor[2]) > 9 or int(factor[2]) >= MAX_SITES:
            raise InputError(f"site {factor[2][:20]} is past the limit of {MAX_SITES:,} sites (0 to {MAX_SITES - 1})")
        phase, letters[int(factor[2])] = _multiply(letters.get(int(factor[2]), "I"), factor[1].upper())
        value, at = value * phase, factor.end()
    return value, [(site, letter) for site, letter in letters.items() if letter != "I"]


def _multiply(left: str, right: str) -> tuple[complex, str]:
    product = "IXYZ"["IXYZ".index(left) ^ "IXYZ".index(right)]
    return 1 if "I" in (left, right, product) else 1j if left + right in "XYZX" else -1j, product


def _coefficient(token: str) -> complex:
    bare = token[1:-1].replace(" ", "") if token.startswith("(") and token.endswith(")") else token
    match = _COMPLEX.fullmatch(bare[:200]) if len(bare) <= 200 else None
    real, imaginary = (parse_number(match[1] or "0"), parse_number(match[2])) if match else (parse_number(bare), 0.0)
    if real is None or imaginary is None:
        raise InputError(f"the coefficient {excerpt(token)} is not a finite number")
    return complex(real, imaginary)
