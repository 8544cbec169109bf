"""What a line of free text says of the charge, the spin and the unit.

The usual spellings are read. Whatever else may mean one of them becomes a question, which an option answers.
"""

import re

from nomagic.io.geometries.lines import Declared, Line, number
from nomagic.io.text import excerpt

_NAMED_SPINS = ("singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet", "octet", "nonet")
_OF_WHOLE = r"(?:(?:pubchem_)?(?:total|tot|net|molecular|mol|formal|system|overall)[\s_-]?)?"
_KEYS = {
    "charge": rf"{_OF_WHOLE}(?:charge|chrg|chg)",
    "multiplicity": rf"{_OF_WHOLE}(?:spin[\s_-]?)?(?:mult|multi|multip|multiplicity)|2\*?s\s*\+\s*1",
    "unpaired": r"uhf|ms2|2\*?s(?=\s*=)|(?:n|num)?_?unpaired(?:[\s_]electrons)?",
    "magnetic moment": r"(?:total_)?magmom",
    "total spin": r"total[\s_]?spin",
    "spin": r"spin",
}
_IS = r"""["']?(?:\s*[=:(]\s*|\s+(?:(?:is|of)\s+)?)["']?"""
_VALUE = rf"[+-]?[0-9.]*[0-9](?:e[+-]?[0-9]+|/2\b|[+-](?![\w.]))?|{'|'.join(_NAMED_SPINS)}"
_STATED = {name: re.compile(rf"(?<![\w:])(?<![a-z]-)(?:{keys}){_IS}({_VALUE})") for name, keys in _KEYS.items()}
_BOTH = re.compile(
    rf"\b(?:{_KEYS['charge']})(?:[\s,/_]+(?:and\s+)?)(?:{_KEYS['multiplicity']})\W*?([+-]?[0-9]+)[\s,/]+([0-9]+)"
)
_NOT_ZERO = r"[+-]?[1-9][0-9]?(?:\.0*)?(?![\w.]|\s+[-+.0-9])"
_SIGNS = {
    "charge": re.compile(
        rf"(?:\w*(?:charge|chrg)\w*{_IS}|\b(?:q|q_?tot\w*)\s*=\s*){_NOT_ZERO}"
        r"|\b(?:di|tri)?(?:cat|an)ion(?:ic)?\b|^\s*[+-][1-9]\s*$|\b[1-9]\s*charge\b"
    ),
    "spin": re.compile(
        rf"(?:\w*(?:spin|multiplicit|unpaired|magmom)\w*{_IS}|\b(?:s|m_?s|s_?z)\s*=\s*)(?:{_NOT_ZERO}|[0-9]\.5\b)"
        rf"|(?<![a-z])(?:{'|'.join(_NAMED_SPINS[1:7])})(?![a-z])|\bhigh[\s_-]spin\b|\b[1-9]\s*unpaired\b"
    ),
}
_ION = re.compile(r"(?:(?<![\w-])(?:[A-Z][a-z]?[0-9]*)+|\])(?:[\s^]?[2-4])?[+-]{1,2}(?=[\s,;]|$)")  # NH4+, [FeCl4]2-
_ELECTRONS = re.compile(r"""\b(?:n_?|num_?)?elec(?:trons?)?["']?\s*[=:]\s*([0-9]+)""")
_PAIR = r"([+-]?[0-9])(?:\.0*)?[\s,]+(1?[0-9])(?:\.0*)?"

_UNITS = r"bohrs?|angstroms?|ångström"
_ATOMIC = r"a\.?u|atomic"
_LENGTHS = r"(?:coord\w*|geometry|positions?)\W{0,4}(?:(?:are|is)\s+)?(?:in\s+)?"
_DECLARED_UNIT = re.compile(
    rf"(?:^\W*units?\W{{0,4}}|\b(?:length_)?units?\W?\s*=\W{{0,2}}|\bunits?\W{{0,4}}(?={_UNITS})|\b{_LENGTHS})"
    rf"({_UNITS}|{_ATOMIC}|nm|pm|(?:nano|pico)met\w+)\b"
)
_MENTIONED_UNIT = re.compile(rf"(?:\bin\s+|^\W*|[(\[])({_UNITS})\b")
# With one of these, a unit may belong to another quantity, or to an earlier form of the file.
_ELSEWHERE = re.compile(r"\b(not|was|were|from|old|origin\w+|conver[ts]\w+|forces?|gradients?|dipoles?)\b|[0-9]\.[0-9]")
_OTHER_UNIT = re.compile(r"\bin\s+(nm|pm|(?:nano|pico)met\w+)\b|\b(a\.u\b|atomic units)|(?:^|\bin\s+|\()au\b")
_OTHER_QUANTITY = re.compile(r"energ|hartree|force|gradient|dipole|[0-9]\.[0-9]|[0-9]\s*(a\.u|nm|pm)")


def note_unit(line: Line, declared: Declared) -> None:
    text = line.text.lower()
    both = "bohr" in text and re.search(r"angstrom|å", text)
    if not (both and _ELSEWHERE.search(text)):
        for stated in _DECLARED_UNIT.finditer(text):
            if not re.search(r"(energ|force|gradient|dipole)\w*\s*$", text[: stated.start()]):
                declared.note_unit(line, stated[1])
    if not (both or _ELSEWHERE.search(text)):
        for stated in _MENTIONED_UNIT.finditer(text):
            declared.note_unit(line, stated[1])
    if declared.stated_unit or declared.flag is not None:
        return
    if re.search(r"(?<![a-z])bohrs?\b", text):
        line.refuse("this speaks of bohr, so the coordinates could be in bohr or in angstrom: give --unit")
    if (other := _OTHER_UNIT.search(re.sub(r"\bAu\b", "", line.text).lower())) and not _OTHER_QUANTITY.search(text):
        line.refuse(f"{excerpt(other[0])} could be the unit of the coordinates: give --unit, as angstrom or bohr")


def note_keys(line: Line, nuclear: int, declared: Declared) -> None:
    """Such as charge=1 or "multiplicity": 2, for a molecule whose nuclei have the charge `nuclear`."""
    text = line.text.lower()
    for charge, multiplicity in _BOTH.findall(text):
        declared.note(line, charge=int(charge), multiplicity=int(multiplicity))
    text = _BOTH.sub(";", text)
    for name, pattern in _STATED.items():
        for word in pattern.findall(text):
            _note_value(line, name, word, nuclear, declared)
        text = pattern.sub(";", text)
    for name, pattern in _SIGNS.items():
        if (sign := pattern.search(text)) and not (name == "spin" and "singlet" in text):
            declared.ask(line, name, f"{excerpt(sign[0])} may state the {name}")
    if ion := _ION.search(line.text):
        declared.ask(line, "charge", f"{excerpt(ion[0])} may state the charge")
    if (count := _ELECTRONS.search(text)) and int(count[1]) != nuclear:
        declared.ask(line, "charge", f"{excerpt(count[0])} is not the neutral molecule's {nuclear} electrons")


def _note_value(line: Line, name: str, word: str, nuclear: int, declared: Declared) -> None:
    if word in _NAMED_SPINS:
        declared.note(line, multiplicity=_NAMED_SPINS.index(word) + 1)
        return
    value = number(word[-1] + word[:-1] if word[-1] in "+-" else word)
    if name.endswith("spin") and (word.endswith("/2") or (value or 0) % 1 == 0.5):  # which can only be S
        name, value = "unpaired", 2 * value if value else number(word.removesuffix("/2"))
    if name == "magnetic moment" and value is not None:
        note_total(line, "magmom", value, nuclear, declared)
    elif value is None or abs(value) > 1000 or abs(value - round(value)) > 1e-6:
        line.refuse(f"the {name} must be a whole number, not {excerpt(word)}")
    elif name in ("charge", "multiplicity"):
        declared.note(line, **{name: round(value)})
    elif name != "unpaired" and not _may_be_unpaired(round(value), nuclear, declared):
        declared.note(line, multiplicity=round(value))  # programs mean 2S or 2S + 1 by "spin"
    elif name == "total spin" and value:
        declared.ask(line, "spin", f"a total spin of {word} is no multiplicity of these electrons, and may be S or 2S")
    else:
        declared.note(line, multiplicity=abs(round(value)) + 1)


def _may_be_unpaired(count: int, nuclear: int, declared: Declared) -> bool:
    return (nuclear - declared.values.get("charge", 0) - count) % 2 == 0


def note_pair(line: Line, nuclear: int, declared: Declared) -> None:
    """A charge and a multiplicity with no names. Psi4 puts them first in the comment, before any title."""
    text = line.text.strip()
    leading = re.fullmatch(rf"{_PAIR}(?:[\s,]+(.*))?", text)
    if not (pair := leading or re.search(rf"(?:[^\s0-9.,=:+-]\S*\s+|[#!]\s*){_PAIR}$", text)) or pair[2] == "0":
        return
    charge, multiplicity, title = int(pair[1]), int(pair[2]), (leading and leading[3]) or ""
    possible = (nuclear - charge + multiplicity) % 2 == 1
    # "1,2 dichloroethane" is a name, and "1 2 0.5" may be a frame, a step and a time.
    is_title = not re.match(r"[-+]?[.0-9]+(\s|$)", title) and not re.match(r"[1-9],[0-9]", text)
    if leading and (not title or (possible and is_title)):
        declared.note(line, charge=charge, multiplicity=multiplicity)
    elif possible or (leading and is_title):
        for name, is_usual in (("charge", charge == 0), ("spin", multiplicity == 1)):
            if not is_usual:
                declared.ask(line, name, f"{charge} and {multiplicity} may be the charge and the multiplicity")


def note_total(line: Line, name: str, total: float, nuclear: int, declared: Declared) -> None:
    """Extended XYZ has a charge or a magnetic moment for each atom, whose `total` is the molecule's."""
    quantity = "charge" if re.search(r"charge|^q$", name) else "spin" if re.search(r"magmom|spin", name) else None
    if quantity is None or abs(total) < 0.05 or (quantity == "charge" and total == nuclear):
        return
    is_whole = abs(total) < 1000 and abs(total - round(total)) < 0.05
    is_known = is_whole and re.fullmatch(r"(initial_|formal_)?(charge|magmom)s?", name)
    if is_known and quantity == "charge":
        declared.note(line, charge=round(total))
    elif is_known and _may_be_unpaired(round(total), nuclear, declared):
        declared.note(line, multiplicity=abs(round(total)) + 1)
    else:
        declared.ask(line, quantity, f"{name} comes to {total:g} in all, which may state the {quantity}")
