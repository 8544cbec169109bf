"""The labels of a lattice's sectors, as people write them."""

import re
from fractions import Fraction

from nomagic.errors import InputError

_MOMENTUM = r"([-+]?)(?:([0-9]{1,6})?\*?(pi)|([0-9]{1,6}))(?:/([1-9][0-9]{0,5}))?"
_PARITIES = {"+": "+", "+1": "+", "1": "+", "even": "+", "-": "-", "-1": "-", "odd": "-"}
MIRRORS = ("mx", "my", "md", "ma", "inversion")


def split_labels(text: str) -> tuple[dict[str, Fraction], list[str], list[str]]:
    """The momenta as fractions of 2π, the labels of reflections and S_z in their standard spelling, and the others."""
    text = re.sub(r"\s*([=,])\s*", r"\1", text.lower().replace("π", "pi").replace("−", "-").replace("±", "+-"))
    text = re.sub(r"\bk=\(?([-+0-9pi*/]+),([-+0-9pi*/]+)(?:\)|(?=,|\s|$))", r"kx=\1,ky=\2", text)
    meanings: dict[str, object] = {}
    momenta, finer, others = {}, [], []
    for label in text.replace(",", " ").split():
        name, _, value = label.partition("=")
        if name in ("k", "kx", "ky") and (match := re.fullmatch(_MOMENTUM, value)):
            sign, multiple, pi, numerator, denominator = match.groups()
            momentum = Fraction(int(sign + (multiple or numerator or "1")), int(denominator or 1) * (2 if pi else 1))
            if not pi and not denominator and momentum:
                raise InputError(f"write the momentum {label!r} as a part of a turn, such as k=1/4, or as k=pi/2")
            meaning: object = momentum % 1
            momenta[name] = momentum % 1
        elif name in MIRRORS and value in _PARITIES:
            finer.append(meaning := f"{name}={_PARITIES[value]}")
        elif name == "sz" and value in ("even", "odd"):
            finer.append(meaning := label)
        elif name == "sz" and (match := re.fullmatch(r"(\+-)?([-+]?[0-9]{1,6}(?:/2|\.[05])?)", value)):
            spin = Fraction(match[2])
            finer.append(meaning := f"sz={'+-' * bool(match[1] and spin)}{abs(spin) if match[1] else spin}")
        else:
            others.append(meaning := label)
        if meanings.setdefault(name, meaning) != meaning:
            raise InputError(f"the sector gives {name} two values")
    return momenta, list(dict.fromkeys(finer)), others
