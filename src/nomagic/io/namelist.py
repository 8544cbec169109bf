"""The Fortran namelist at the head of an FCIDUMP."""

import re

from nomagic.errors import InputError
from nomagic.io.text import excerpt

OPENING = re.compile(r"^[ \t]*[&$][ \t]*FCI\w*", re.IGNORECASE | re.MULTILINE)
_TOKEN = re.compile(
    r"""(?P<skip>[\s,;]+|[!\#][^\n]*)
      | (?P<end>/|[&$][ \t]*END\b|[&$])
      | (?P<name>[A-Z]\w*)\s*(?:\(\s*(?P<first>[0-9]{1,9})?[0-9:\s]*\))?\s*=
      | (?:(?P<repeat>[0-9]{1,7})\*)?(?P<value>'[^']*'|"[^"]*"|[^\s,;/!=&$]+)""",
    re.IGNORECASE | re.VERBOSE,
)
_MOST_VALUES = 2_000_000


class Namelist:
    """Any case, separators and line breaks; comments, repeat counts (`3*1`) and subscripts (`ORBSYM(2)=`)."""

    def __init__(self, text: str, name: str) -> None:
        opening = OPENING.search(text)
        if opening is None:
            raise InputError(f"{name} has no &FCI header")
        self._name = name
        self._values: dict[str, dict[int, str]] = {}
        at, index, current, count = opening.end(), 1, None, 0
        while (token := _TOKEN.match(text, at)) and not token["end"] and count < _MOST_VALUES:
            if token["name"]:
                current, index = self._values.setdefault(token["name"].upper(), {}), int(token["first"] or 1)
            elif token["value"]:
                if current is None:
                    break
                repeat = int(token["repeat"] or 1)
                current.update(dict.fromkeys(range(index, index + repeat), token["value"]))
                index, count = index + repeat, count + repeat
            at = token.end()
        if not (token and token["end"]):
            line = text.count("\n", 0, opening.end() if current is not None and not token else at) + 1
            raise InputError(
                f"{name}, line {line}: the &FCI header is malformed or cut short: it must end with &END or /"
            )
        newline = text.find("\n", token.end())
        #: Where the line after the header starts.
        self.end = len(text) if newline < 0 else newline + 1
        if re.match(r"\s*[-+.0-9]", text[token.end() : self.end]):
            self.end = token.end()

    def __contains__(self, key: str) -> bool:
        return bool(self._values.get(key))

    def integers(self, key: str) -> list[int]:
        words = [word for _, word in sorted(self._values.get(key, {}).items())]
        for word in words:
            if not re.fullmatch(r"[+-]?[0-9]{1,15}", word):
                raise InputError(f"{self._name}: {key} in the header must be a whole number, not {excerpt(word)}")
        return [int(word) for word in words]

    def integer(self, key: str) -> int:
        values = self.integers(key)
        if len(values) != 1:
            raise InputError(f"{self._name}: the header must give one value of {key}")
        return values[0]

    def flag(self, key: str) -> bool:
        """True for T, .TRUE. and any number but zero."""
        word = next(iter(self._values.get(key, {}).values()), "F")
        return bool(re.match(r"\.?T|[+-]?0*[1-9]", word, re.IGNORECASE))
