"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

File = Annotated[Path, Argument(metavar="FILE.h5", help="A file that nomagic wrote.", readable=False)]
Source = Annotated[
    str,
    Argument(metavar="INPUT", help='An XYZ file, a geometry such as "H 0 0 0; F 0 0 0.93", an FCIDUMP or a Pauli sum.'),
]
Components = Annotated[int, Option("-n", "--components", help="The largest number of independent components.")]

Basis = Annotated[
    str | None, Option(help="A name, a file, or one for each element: O=cc-pvtz,H=cc-pvdz.  [default: sto-3g]")
]
Charge = Annotated[int | None, Option(help="The total charge.  [default: 0]")]
Spin = Annotated[int | None, Option(help="N_alpha - N_beta, as in PySCF.  [default: 0, or an FCIDUMP's MS2]")]
Unit = Annotated[str | None, Option(help="angstrom or bohr.  [default: angstrom]")]
Ecp = Annotated[str | None, Option(help="A core potential by name.  [default: the basis's own]")]
FrozenCore = Annotated[bool, Option("--frozen-core", help="Leave the chemical core uncorrelated.")]
DensityFit = Annotated[bool, Option("--density-fit", help="Use the density-fitted Hamiltonian, for large bases.")]

Method = Annotated[
    str, Option(help="grow; evolve, the paper's algorithm; or fixed, to solve only for the coefficients of --start.")
]
Seed = Annotated[int, Option(help="The same seed and thread count give the same result.")]
Project = Annotated[bool, Option("--project", help="Optimise the symmetry-projected state.")]
Sector = Annotated[str | None, Option(help="The sector to project on, such as B1,even or k=0.  [default: the lowest]")]
Multiplicity = Annotated[int | None, Option(help="Seek this total spin, as 2S + 1: 1 for a singlet.")]
ProjectSpin = Annotated[
    bool,
    Option("--project-spin", help="Optimise the state projected on an exact spin: --multiplicity, or else S = S_z."),
]
Start = Annotated[Path | None, Option(metavar="FILE.h5", help="Begin from this saved state.", readable=False)]
Roots = Annotated[int, Option(help="The number of lowest states to find.")]
Extrapolate = Annotated[bool, Option("--extrapolate", help="Also estimate the exact energy from the variance.")]
Rounds = Annotated[
    int | None, Option(help="Rounds of overshooting and pruning; more find better minima.  [default: 0 to 3]")
]
Tolerance = Annotated[
    float | None, Option(help="Converged when 20 steps gain less energy than this.  [default: automatic]")
]
Relax = Annotated[bool, Option("--relax/--no-relax", help="The final relaxation.")]

Out = Annotated[
    Path | None,
    Option("--out", "-o", metavar="FILE.h5", help="Save here, with checkpoints on the way.", readable=False),
]
Resume = Annotated[bool, Option("--resume", help="Go on from the file given to --out.")]
Force = Annotated[bool, Option("--force", help="Replace an existing output file.")]
MaxTime = Annotated[float | None, Option(metavar="SECONDS", help="Stop then, and keep the best so far.")]
MaxMemory = Annotated[str | None, Option(metavar="MB", help="In MB, or with a unit: 8GB.  [default: the machine's]")]
Threads = Annotated[int | None, Option(help="Threads to use.  [default: OMP_NUM_THREADS, or all cores]")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Print no progress.")]
