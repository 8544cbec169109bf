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
_LIKE_COEFFICIENT = re.compile(r"[-+\s*]*[-+().0-9eEj]*[\s*]*")
_LIKE_TERM = re.compile(r"\S*\s*\[\s*\]\s*\+?|.*[\s\[*,][XYZ]_?[0-9]+\s*\]?\s*\+?|[XYZ]_?[0-9]+", re.IGNORECASE)

_String = tuple[tuple[int, str], ...]  # (site, letter), by rising site


def looks_like_pauli(line: str) -> bool:
    line = _strip_comment(line)
    labelled = _split_label(line.removesuffix("+").rstrip())
    return bool((labelled and _LIKE_COEFFICIENT.fullmatch(labelled[0])) or _LIKE_TERM.fullmatch(line[-300:]))


def parse_pauli(text: str, name: str) -> SiteOperator:
    """H = Σ c_k P_k, with equal Pauli strings added up. Each sum c_k must be real."""
    sums: dict[_String, complex] = {}
    first_lines: dict[_String, int] = {}
    widths: dict[int, int] = {}
    dangling = 0
    for number, raw in enumerate(text.split("\n"), 1):
        line = _strip_comment(raw)
        if not line or (not sums and line.lower() == "qubitoperator:"):
            continue
        dangling = number if line.endswith("+") else 0
        try:
            numbered, width = _number_factors(line.removesuffix("+").rstrip())
            value, string = _parse_term(numbered)
        except InputError as error:
            raise InputError(f"{name}, line {number}: {error}") from None
        widths |= {width: number} if string or width else {}
        if len(widths) > 1:
            raise InputError(
                f"{name}, line {number}: this term is not written like that on line {min(widths.values())}: labels "
                "such as IXZ must all have one length, and cannot be mixed with numbered factors such as X0"
            )
        sums[string] = sums.get(string, 0j) + value
        first_lines.setdefault(string, number)
    if not sums:
        raise InputError(f"{name} has no terms")
    if dangling:
        raise InputError(f"{name}, line {dangling}: the file is cut short, since its last term ends in '+'")
    largest = max(map(abs, sums.values()))
    for string, value in sums.items():
        if abs(value.imag) > HERMITIAN_TOLERANCE * largest:
            place = f"{name}, line {first_lines[string]}"
            raise InputError(f"{place}: the operator is not Hermitian: the coefficient is {value}")
    sites = 1 + max((site for factors in sums for site, _ in factors), default=0)
    return SiteOperator(max([sites, *widths]), [(value.real, factors) for factors, value in sums.items()])


def _strip_comment(line: str) -> str:
    return line.partition("#")[0].strip()


def _split_label(line: str) -> tuple[str, str] | None:
    """The coefficient's text and the label, for a term in Qiskit's form. A lone I is the identity in any form."""
    parts = _LABEL.fullmatch(line)
    if not parts or parts["label"] == "I" or re.search("[XYZ]", parts["before"] or ""):
        return None
    return f"{parts['before'] or ''} {parts['after'] or ''}".strip(), parts["label"]


def _number_factors(line: str) -> tuple[str, int]:
    """The term with any label written as numbered factors, and the length of that label or 0."""
    if not (labelled := _split_label(line)):
        return line, 0
    coefficient, label = labelled
    if len(label) > MAX_SITES:
        raise InputError(f"a label of {len(label):,} qubits is past the limit of {MAX_SITES:,} sites")
    factors = " ".join(f"{letter}{site}" for site, letter in enumerate(label[::-1]))
    return f"{coefficient} {factors}".strip(), len(label)


def _parse_term(line: str) -> tuple[complex, _String]:
    parts = _LINE.fullmatch(line)
    if parts is None or not (parts["value"] or parts["rest"]):
        raise InputError(f"{excerpt(line)} is not a term")
    token, rest = parts["value"] or "1", parts["rest"]
    if _FACTOR.match(token):
        token, rest = "1", f"{token} {rest}".strip()
    if re.match(r"[0-9]", rest) and "," in line:
        raise InputError(f"{excerpt(line)} has a decimal comma: use a point")
    value = _parse_coefficient(token) * (-1 if parts["sign"] == "-" else 1)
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
    return value, tuple((site, letter) for site, letter in sorted(letters.items()) if letter != "I")


def _multiply(left: str, right: str) -> tuple[complex, str]:
    product = "IXYZ"["IXYZ".index(left) ^ "IXYZ".index(right)]
    return 1 if "I" in (left, right, product) else 1j if left + right in "XYZX" else -1j, product


def _parse_coefficient(token: str) -> complex:
    bare = token[1:-1].replace(" ", "") if token.startswith("(") and token.endswith(")") else token
    match = _COMPLEX.fullmatch(bare[:200]) if len(bare) <= 200 else None
    real, imaginary = (parse_number(match[1] or "0"), parse_number(match[2])) if match else (parse_number(bare), 0.0)
    if real is None or imaginary is None:
        raise InputError(f"the coefficient {excerpt(token)} is not a finite number")
    return complex(real, imaginary)
