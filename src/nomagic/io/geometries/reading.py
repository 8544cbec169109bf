"""Geometries from text: telling the formats apart, by content."""

import re
from collections.abc import Callable

from nomagic.errors import InputError
from nomagic.io.geometries import molden, programs, structures, turbomole
from nomagic.io.geometries.block import charge_and_multiplicity, is_directive, read_block
from nomagic.io.geometries.lines import Declared, Line, number, numbered
from nomagic.io.geometries.xyz import Frame, atom_count, looks_like_atom, xyz_frames
from nomagic.io.geometries.z_matrix import DUMMY
from nomagic.io.geometry import Geometry, element_symbol
from nomagic.io.text import tidy

Reader = Callable[[list[Line], str | None], list[Frame]]
#: The formats that also name a method and a basis, which are not read.
PROGRAMS = ("Gaussian", "ORCA", "Psi4", "Molden")


def _one_frame(read: Callable[[list[Line], str | None], Geometry]) -> Reader:
    return lambda lines, unit: [lambda: read(lines, unit)]


# For each format: the mark that tells it, tried in this order, and its reader.
_FORMATS: dict[str, tuple[re.Pattern[str] | None, Reader | None]] = {
    "MOL": (structures.MOL, structures.mol_frames),
    "PDB": (structures.PDB, structures.pdb_frames),
    "ORCA": (programs.ORCA, _one_frame(programs.read_orca)),
    "Psi4": (programs.PSI4, _one_frame(programs.read_psi4)),
    "Molden": (molden.MOLDEN, _one_frame(molden.read_molden)),
    "Turbomole": (turbomole.TURBOMOLE, _one_frame(turbomole.read_turbomole)),
    "Q-Chem": (re.compile(r"^[ \t]*\$molecule\b", re.IGNORECASE | re.MULTILINE), None),
    "NWChem": (re.compile(r"^[ \t]*geometry\b(?s:.*?)^[ \t]*end\b", re.IGNORECASE | re.MULTILINE), None),
    "Gaussian": (None, _one_frame(programs.read_gaussian)),
    "XYZ": (None, xyz_frames),
}


def geometry_format(text: str) -> str | None:
    """The name of the format, if the text is meant as a geometry. XYZ stands for Z-matrices and bare rows too."""
    lines = numbered(text[:100_000], "")[:400]
    filled = [line for line in lines if line.words]
    if len(filled) > 2 and atom_count(filled[0]) and looks_like_atom(filled[2]) and not structures.MOL.search(text):
        return "XYZ"  # whatever its comment says
    if name := next((name for name, (mark, _) in _FORMATS.items() if mark and mark.search(text)), None):
        return name
    if programs.is_gaussian(lines):
        return "Gaussian"
    content = [line for line in filled if not is_directive(line)]
    for line in content[:2]:  # the first may be a title
        label = line.words[0]
        is_label = DUMMY.fullmatch(label) or (element_symbol(label) and number(label) is None)
        if atom_count(content[0]) is not None or looks_like_atom(line) or is_label:
            return "XYZ"
    return None


def frame_readers(text: str, name: str, unit: str | None) -> list[Frame]:
    """One for each frame of a file. `unit` is the user's, if any."""
    Declared(unit)  # refuses an unknown unit
    if (kind := geometry_format(text)) is None:
        raise InputError(f"{name} is not a geometry in any format that nomagic reads")
    if (read := _FORMATS[kind][1]) is None:
        raise InputError(f"{name} is an input for {kind}, which is not read: give its atoms as an XYZ file")
    return read(numbered(text, name), unit)


def parse_geometry(text: str, name: str, unit: str | None = None) -> Geometry:
    """The one molecule in the `text` of the file `name`."""
    frames = frame_readers(text, name, unit)
    if len(frames) > 1:
        raise InputError(f"{name} holds {len(frames)} frames: use `nomagic scan` for all of them, or keep just one")
    return frames[0]()


def parse_inline(text: str, unit: str | None = None) -> Geometry:
    """Atoms parted by semicolons or newlines, Cartesian or as a Z-matrix; or the whole text of a file."""
    text = tidy(text)
    entries = [line for line in (Line("", entry) for entry in re.split(r"[;\n]", text)) if line.words]
    if not entries:
        raise InputError("the geometry is empty")
    if "\n" in text and (atom_count(entries[0]) is not None or geometry_format(text) not in ("XYZ", None)):
        return parse_geometry(text, "the geometry", unit)
    kind = "part" if charge_and_multiplicity(entries[0]) or any(map(is_directive, entries)) else "atom"
    lines, declared = [Line(f"{kind} {at}", line.text) for at, line in enumerate(entries, 1)], Declared(unit)
    return declared.geometry(read_block(lines, declared))
