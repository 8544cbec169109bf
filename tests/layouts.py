"""A molecule written in each layout that is read."""

from typing import NamedTuple

import numpy as np
from pyscf.data.elements import charge as atomic_number
from pyscf.data.nist import BOHR

from nomagic.io.geometries.reading import frame_readers


class Sample(NamedTuple):
    symbols: list
    positions: np.ndarray  # ångström, to three decimals
    charge: int
    multiplicity: int


WATER_ANION = Sample(["O", "H", "H"], np.array([[0, 0, 0.117], [0, 0.757, -0.469], [0, -0.757, -0.469]]), -1, 2)


def rows(sample, style="{s} {x:.6f} {y:.6f} {z:.6f}", scale=1.0):
    atoms = enumerate(zip(sample.symbols, sample.positions / scale, strict=True), 1)
    return "".join(
        style.format(n=n, s=s, S=s.upper(), Z=atomic_number(s), x=x, y=y, z=z) + "\n" for n, (s, (x, y, z)) in atoms
    )


def counted(sample, comment, *style):
    return f"{len(sample.symbols)}\n{comment}\n{rows(sample, *style)}"


def pair(sample):
    return f"{sample.charge} {sample.multiplicity}"


def internal(sample):
    """For each atom: up to three (partner, value), measured from the atoms before it."""
    points, table = sample.positions, []
    for at, point in enumerate(points):
        a, b, c = (points[at - back] if at >= back else point + back * np.eye(3)[back - 1] for back in (1, 2, 3))
        u, v, w = a - point, b - a, c - b
        angle = np.degrees(np.arccos(np.clip(-u @ v / np.linalg.norm(u) / np.linalg.norm(v), -1, 1)))
        dihedral = np.arctan2(np.linalg.norm(v) * u @ np.cross(v, w), np.cross(u, v) @ np.cross(v, w))
        table.append(list(zip(range(at, 0, -1), (np.linalg.norm(u), angle, np.degrees(dihedral)), strict=False)))
    return table


def z_matrix(sample, variables=None):
    lines, values = [], []
    for row, (symbol, entries) in enumerate(zip(sample.symbols, internal(sample), strict=True)):
        names = [f"{'rad'[k]}{row}" if variables else f"{value:.9f}" for k, (_, value) in enumerate(entries)]
        lines.append(" ".join([symbol, *(f"{at} {name}" for (at, _), name in zip(entries, names, strict=True))]))
        values += [f"{name}{variables}{value:.9f}" for name, (_, value) in zip(names, entries, strict=True)]
    return "\n".join(lines + ["", *values] * bool(variables)) + "\n"


def orca_internal(sample):
    padded = [[*entries, *[(0, 0.0)] * 3][:3] for entries in internal(sample)]
    return "".join(
        f"{symbol} {' '.join(str(at) for at, _ in row)} {' '.join(f'{value:.9f}' for _, value in row)}\n"
        for symbol, row in zip(sample.symbols, padded, strict=True)
    )


def mol(sample):
    atoms = rows(sample, "{x:10.4f}{y:10.4f}{z:10.4f} {s:<3} 0  0  0  0  0")
    marks = f"M  CHG  1   1 {sample.charge:3d}\nM  RAD  1   1 {sample.multiplicity:3d}\n"
    counts = f"{len(sample.symbols):3d}  0  0  0  0  0  0  0  0  0999 V2000"
    return f"title\n  program           3D\n\n{counts}\n{atoms}{marks}M  END\n"


def mol_v3000(sample):
    atoms = rows(sample, "M  V30 {n} {s} {x:.4f} {y:.4f} {z:.4f} 0")
    atoms = atoms.replace("\n", f" CHG={sample.charge} RAD={sample.multiplicity}\n", 1)
    table = (
        f"M  V30 BEGIN CTAB\nM  V30 COUNTS {len(sample.symbols)} 0 0 0 0\nM  V30 BEGIN ATOM\n{atoms}M  V30 END ATOM\n"
    )
    return f"\n\n\n  0  0  0     0  0            999 V3000\n{table}M  V30 END CTAB\nM  END\n"


IN_BOHR = "{s} {x:.9f} {y:.9f} {z:.9f}", BOHR
PDB_ROW = "HETATM{n:5d} {S:>2}   MOL A   1    {x:8.3f}{y:8.3f}{z:8.3f}  1.00  0.00          {S:>2}"

#: These also give the charge and the multiplicity.
DECLARING = {
    "charge line": lambda m: f"{pair(m)}\n{rows(m)}",
    "charge line and bohr": lambda m: f"{pair(m)}\n{rows(m, *IN_BOHR)}units bohr\n",
    "charge as the comment": lambda m: counted(m, pair(m)),
    "keys in the comment": lambda m: counted(m, f"energy=-1.5 charge={m.charge} multiplicity={m.multiplicity}"),
    "spin as 2S": lambda m: counted(m, f"Charge: {m.charge:+}, spin: {m.multiplicity - 1}"),
    "spin as 2S + 1": lambda m: counted(m, f"charge={m.charge} spin={m.multiplicity}"),
    "gaussian": lambda m: f"%chk=a.chk\n#p hf/sto-3g\n\ntitle\n\n{pair(m)}\n{rows(m)}\n1 2 1.0\n2\n\n",
    "gaussian in bohr": lambda m: f"# hf\n units=(au)\n\n0 1\n\n{pair(m).replace(' ', ',')}\n{rows(m, *IN_BOHR)}",
    "gaussian z-matrix": lambda m: f"#n ccsd\n\ntitle\n\n{pair(m)}\n{z_matrix(m, '=')}",
    "orca": lambda m: f"# water\n! HF\n%pal nprocs 2 end\n*xyz {pair(m)}\n{rows(m)}*\n",
    "orca in bohr": lambda m: f"! HF Bohrs\n* xyz {pair(m)}\n{rows(m, *IN_BOHR)} *",
    "orca internal": lambda m: f"! HF\n* int {pair(m)}\n{orca_internal(m)}*\n",
    "psi4": lambda m: (
        f"memory 1 gb\nmolecule {{\n{pair(m)}\n{rows(m, *IN_BOHR)}units au\nsymmetry c1\n}}\nenergy('scf')\n"
    ),
    "psi4 z-matrix": lambda m: f"molecule m {{ {pair(m)}\n{z_matrix(m, ' = ')}no_com }}\nset {{\nbasis sto-3g\n}}\n",
    "mol": mol,
    "sdf": lambda m: mol(m) + "> <NAME>\nH 0 0 0\n\n$$$$\n",
    "mol v3000": mol_v3000,
}
LAYOUTS = DECLARING | {
    "plain": lambda m: counted(m, ""),
    "bohr as the comment": lambda m: counted(m, "coordinates in bohr", *IN_BOHR),
    "units line": lambda m: f"units bohr\n{rows(m, *IN_BOHR)}",
    "frozen flags": lambda m: rows(m, "{s} 0 {x:.3f} {y:.3f} {z:.3f}").replace(" 0 ", " -1 ", 1),
    "gaussian log": lambda m: rows(m, "{n:5} {Z:5} 0 {x:.6f} {y:.6f} {z:.6f}"),
    "gamess": lambda m: rows(m, "{s} {Z:.1f} {x:.6f} {y:.6f} {z:.6f}"),
    "mopac": lambda m: rows(m, "{s} {x:.4f} 1 {y:.4f} 0 {z:.4f} +1"),
    "molden": lambda m: (
        "[Molden Format]\n[Atoms] (AU)\n" + rows(m, "{s} {n} {Z} {x:.9f} {y:.9f} {z:.9f}", BOHR) + "[GTO]\n1 0\n"
    ),
    "molden rows": lambda m: rows(m, "{s} {n} {Z} {x:.4f} {y:.4f} {z:.4f}"),
    "numbered": lambda m: rows(m, "{n} {s} {x:g} {y:g} {z:g}"),
    "numbered with a count": lambda m: counted(m, "title", "{n} {s} {x:g} {y:g} {z:g}"),
    "tinker": lambda m: (
        f"{len(m.symbols)} title\n" + rows(m, "{n} {s} {x:.4f} {y:.4f} {z:.4f} 36 1").replace("\n", " 2\n", 1)
    ),
    "qm9": lambda m: (
        counted(m, "gdb 1\t7.5", "{s}\t{x:.4f}\t{y:.4f}\t{z:.4f}\t-0.5") + "1.5\t2.5\nO\tO\nInChI=1S/a\tInChI=1S/a\n"
    ),
    "turbomole": lambda m: "$coord\n" + rows(m, "{x:.9f} {y:.9f} {z:.9f} {s}", BOHR).lower() + "$end\n",
    "pdb": lambda m: f"CRYST1    1.000    1.000    1.000  90.00  90.00  90.00 P 1\n{rows(m, PDB_ROW)}END\n",
    "z-matrix file": z_matrix,
    "z-matrix with variables": lambda m: z_matrix(m, " "),
}


def parse_frames(text, name, unit=None):
    return [read() for read in frame_readers(text, name, unit)]
