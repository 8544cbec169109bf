"""Each atom's basis functions and core potential, from names and files."""

import os
import re
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

from pyscf import gto
from pyscf.data import elements

from nomagic.errors import InputError, warn
from nomagic.io.basis import Shells, parse_basis
from nomagic.io.geometry import GHOST, Geometry, atom_tag, element_symbol
from nomagic.io.text import excerpt, read_text

_NAME = re.compile(r"[\w+*(),\- ]+(@[0-9spdfghi]+)?", re.ASCII | re.IGNORECASE)
_ASSIGNMENT = re.compile(r"(?:^|[,;\s])\s*([A-Za-z]{1,2}(?:[-_@]?[0-9]+[a-z]?)?|default)\s*[=:](?!\\)\s*")
_FAMILIES = ((r"(ma)?def2", "def2svp"), (r"qavgvszp", "ecpqvszp"))
# These keep so many shells that they can pass for all-electron bases.
_LANTHANIDE_VALENCE = re.compile(r"def2|pob", re.IGNORECASE)


class AtomBasis(NamedTuple):
    name: str
    shells: Shells


def atom_bases(geometry: Geometry, choice: str, *, fitting: bool = False) -> list[AtomBasis]:
    """`choice` is a name, a file, or one of those for each element or tagged atom: "O=cc-pvtz,H1=cc-pvdz,H=sto-3g"."""
    kind = "fitting basis" if fitting else "basis"
    names, from_library = _for_each_atom(choice, geometry), cache(_from_named_basis)
    if missing := {_keys(geometry, atom)[-1] for atom, name in enumerate(names) if not name}:
        raise InputError(f"no {kind} is given for {', '.join(sorted(missing))}")
    files = {name: parse_basis(read_text(name), name, fitting=fitting) for name in set(names) if os.path.isfile(name)}
    for name, table in files.items():
        labels = {key for atom in range(len(names)) for key in _keys(geometry, atom)}
        if unused := [key for key in table if key not in labels and element_symbol(key) in labels and atom_tag(key)]:
            warn(f"{name} has functions for {unused[0]}, and no atom has that label")
    bases = []
    for atom, name in enumerate(names):
        keys = _keys(geometry, atom)
        shells = _from_file(files[name], name, keys, atom) if name in files else from_library(name, keys[-1], kind)
        bases.append(AtomBasis(name, shells))
    return bases


def core_potentials(geometry: Geometry, bases: list[AtomBasis], choice: str | None) -> list[Any]:
    """For each atom, PySCF's [core electrons, shells] of the chosen ECP, or else of its basis's ECP; or None."""
    names = _for_each_atom(choice, geometry) if choice else [basis.name for basis in bases]
    load = cache(_load_ecp)
    potentials = [
        None if symbol.startswith(GHOST) else load(name, symbol)
        for name, symbol in zip(names, geometry.symbols, strict=True)
    ]
    for symbol, basis, potential in zip(geometry.symbols, bases, potentials, strict=True):
        if not potential and _LANTHANIDE_VALENCE.search(basis.name) and 57 < elements.charge(symbol) < 72:
            raise InputError(f"{basis.name} is a valence basis for {symbol}: name its core potential with --ecp")
    if choice and not any(potentials):
        raise InputError(f"unknown core potential {excerpt(choice)}, or it has none of these elements")
    return potentials


def _keys(geometry: Geometry, atom: int) -> list[str]:
    """The labels that the atom answers to, from the most particular to its element."""
    symbol, tag = geometry.symbols[atom], geometry.tags[atom] if geometry.tags else ""
    element = symbol.removeprefix(GHOST)
    return [symbol + tag, symbol, element + tag, element] if symbol != element else [element + tag, element]


def _for_each_atom(choice: str, geometry: Geometry) -> list[str]:
    """The name that `choice` gives each atom, or an empty one."""
    keys, pieces = [_keys(geometry, atom) for atom in range(len(geometry.symbols))], _ASSIGNMENT.split(choice.strip())
    if os.path.exists(choice) or len(pieces) == 1:
        return [choice.strip()] * len(keys)
    names = {"default": pieces[0]} if pieces[0] else {}
    for label, name in zip(pieces[1::2], pieces[2::2], strict=True):
        if label != "default" and element_symbol(label) is None:
            raise InputError(f"unknown element {label!r} in {excerpt(choice)}")
        key = (element_symbol(label) or label) + atom_tag(label)
        if atom_tag(label) and not any(key in labels for labels in keys):
            raise InputError(f"no atom has the label {label!r}, which is in {excerpt(choice)}")
        names[key] = name.strip(" ,;")
    return [next((names[key] for key in (*labels, "default") if names.get(key)), "") for labels in keys]


def _from_file(table: dict[str, Shells], name: str, keys: list[str], atom: int) -> Shells:
    """As in Gaussian, the functions for an atom's number are added to those for its element."""
    if shells := next((table[key] for key in keys if key in table), []) + table.get(str(atom + 1), []):
        return sorted(shells, key=lambda shell: shell[0])
    tagged = [key for key in table if element_symbol(key) == keys[-1] and atom_tag(key)]
    advice = f", only for atoms labelled {', '.join(tagged)}" * bool(tagged)
    raise InputError(f"the basis file {name} has no functions for {keys[0]}{advice}")


def _from_named_basis(name: str, element: str, kind: str) -> Shells:
    if "gth" in name.lower():
        raise InputError(f"the basis {name} needs a GTH pseudopotential: set it up in PySCF and use nomagic.NOMAGIC")
    if shells := _from_library(gto.basis.load, name, element):
        return shells
    if re.sub(r"[-_ ]", "", name.lower()) in gto.basis.ALIAS or _from_library(gto.basis.load, name, "C"):
        raise InputError(f"the {kind} {name} has no functions for {element}")
    raise InputError(f"unknown {kind} {excerpt(name)}: it is neither a name that PySCF knows nor a file")


def _from_library(loader: Callable[[str, str], Shells], name: str, element: str) -> Shells | None:
    if not _NAME.fullmatch(name) or os.path.isfile(name.partition("@")[0]):
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            return loader(name, element)
    except (RuntimeError, KeyError, ValueError, OSError, AssertionError, TypeError, IndexError):
        return None


def _load_ecp(name: str, element: str) -> Shells | None:
    """Some bases keep their core potential under the family's name."""
    plain = re.sub(r"[-_ ]", "", name.lower().partition("@")[0])
    families = [name for pattern, name in _FAMILIES if re.match(pattern, plain)]
    candidates = [plain, plain.removeprefix("aug"), plain.replace("pwcv", "pv").removeprefix("aug"), *families]
    candidates += re.findall(r"^(ccecp(?:he|reg|28|36)?|bfd)", plain)
    return next(filter(None, (_from_library(gto.basis.load_ecp, candidate, element) for candidate in candidates)), None)
