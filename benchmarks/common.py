"""Reference values, timing of whole processes, and the records. Energies are in hartree and lengths in ångström."""

import json
import math
import os
import platform
import re
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).parents[1]
OUTPUT = Path(__file__).parent / "output"
RESULTS = Path(__file__).parent / "results"
FIGURES = ROOT / "docs" / "figures"
SEEDS = range(int(os.environ.get("SEEDS", 5)))
#: With UNTIMED=1, as on a busy machine, `Records.add` leaves these out.
COSTS = "seconds", "plain_seconds", "slowest_seconds", "searching_seconds", "memory"

WATER = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"
ETHYLENE = "C 0 0 0.667; C 0 0 -0.667; H 0 0.923 1.238; H 0 -0.923 1.238; H 0 0.923 -1.238; H 0 -0.923 -1.238"
STRETCHED_N2 = "N 0 0 0; N 0 0 2.2225"
# cc-pVDZ. Water's is block2's at bond dimension 800. N2 has a frozen core; there block2 gives -108.96680.
DMRG = {WATER: -76.24380, STRETCHED_N2: -108.9669}
# Hydrogen fluoride in cc-pVDZ at each length. CISDT and CISDTQ are from Psi4, the rest from PySCF.
FCI = {0.93: -100.2304857, 1.73: -100.0777578}
RHF = {0.93: -100.0187389, 1.73: -99.8153079}
CCSD_T = {0.93: -100.2299811, 1.73: -100.0769700}
TRUNCATED_CI = {
    "CISD": (1925, {0.93: -100.2214698, 1.73: -100.0531504}),
    "CISDT": (36021, {0.93: -100.2233331, 1.73: -100.0602252}),
    "CISDTQ": (373505, {0.93: -100.2302866, 1.73: -100.0770798}),
}
# N2 in cc-pVDZ with a frozen core, by its length in bohr: as listed in github.com/ankit76/afqmc_cisd_data.
N2_CURVE = {2.118: -109.27834, 2.4: -109.23840, 2.7: -109.16031, 3.0: -109.08621, 3.6: -108.99491, 4.2: -108.96695}
# [2Fe-2S] by multiplicity. The singlet is Li and Chan's; S = 5 is block2's with nothing discarded.
FE2S2 = {1: -116.6056091, 11: -116.5775347}


def iron_sulfur():
    if "FE2S2" not in os.environ:
        raise SystemExit("set FE2S2 to the path of the [2Fe-2S] FCIDUMP: benchmarks/spin.py says where to get it")
    return os.environ["FE2S2"]


def fluoride(length):
    return f"H 0 0 0; F 0 0 {length}"


def benzene(carbon=1.396792, hydrogen=2.484212):
    """The two numbers are distances from the centre."""
    return "; ".join(
        f"{symbol} {radius * math.cos(k * math.pi / 3):.8f} {radius * math.sin(k * math.pi / 3):.8f} 0"
        for symbol, radius in (("C", carbon), ("H", hydrogen))
        for k in range(6)
    )


def peer(script):
    """The start of the command that runs a script in peers/. PEER_PYTHON names another interpreter for those."""
    return os.environ.get("PEER_PYTHON", sys.executable), Path(__file__).parent / "peers" / script


def timed(command, **environment):
    """The JSON on a process's last lines, with its `wall` and `processor` times and its peak `memory` in MB."""
    started = time.perf_counter()
    with tempfile.TemporaryFile("w+") as output:
        process = subprocess.Popen(list(map(str, command)), stdout=output, env=os.environ | environment)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        measured = {"wall": time.perf_counter() - started, "memory": usage.ru_maxrss / 1e3}
        measured["processor"] = usage.ru_utime + usage.ru_stime
        if process.returncode:
            raise SystemExit(f"failed with status {process.returncode}: {command}")
        output.seek(0)
        text = "\n" + output.read()
    return (json.loads(text[text.rindex("\n{") :]) if "\n{" in text else {}) | measured


def nomagic(*arguments, **environment):
    return timed([sys.executable, "-m", "nomagic", *arguments, "--json", "--quiet"], **environment)


def run_fluoride(length, components, *flags, **environment):
    """With `error` against FCI, in mHa."""
    found = nomagic("run", fluoride(length), "--basis", "cc-pvdz", "-n", components, *flags, **environment)
    return found | {"error": 1e3 * (found["energy"] - FCI[length])}


def warm_cache():
    for flags in ([], ["--project-spin", "--extrapolate"]):
        nomagic("run", "H 0 0 0; H 0 0 1", "-n", 2, *flags)
    nomagic("model", "ising", "--sites", 2, "-n", 2)
    nomagic("model", "hubbard", "--sites", 6, "-n", 1)


def _git(*arguments):
    try:
        return subprocess.run(
            ["git", "-C", ROOT, *arguments], capture_output=True, text=True, check=True
        ).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        raise SystemExit("a record needs its commit: run this in a git clone") from None


def _sources(package):
    paths = (path for path in package.rglob("*") if path.suffix in (".py", ".cpp", ".h"))
    return {path.relative_to(package): path.read_bytes() for path in paths}


def _cpu():
    listing = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.+)", listing.read_text() if listing.exists() else "")
    return named[1] if named else platform.processor() or platform.machine()


def provenance(threads=None):
    """What is known of a measurement that is made here. `threads` is by default what a process would take.

    `dirty` says that the source or the scripts differ from the commit, or that the installed package differs from the
    source. Records of another `kind` have their commit from the history: docs/results.md says what it means there.
    """
    from nomagic.runtime.threads import thread_count

    changes = _git("status", "--porcelain", "--", "src", "benchmarks", ":!benchmarks/results", ":!benchmarks/tables.py")
    is_installed = _sources(Path(find_spec("nomagic").origin).parent) == _sources(ROOT / "src" / "nomagic")
    return {
        "kind": "measured",
        "commit": _git("rev-parse", "HEAD"),
        "dirty": bool(changes) or not is_installed,
        "cpu": _cpu(),
        "threads": threads or thread_count(),
    }


class Records:
    """Measurements, one JSON object on each line of a file, each with its `case` and its `provenance`.

    A case that is named "part: row" is a row of that part's table. `threads` is given if the script fixes their number.
    """

    def __init__(self, path, threads=None):
        self.path, self.threads = path, threads

    def all(self):
        lines = self.path.read_text("utf-8").splitlines() if self.path.exists() else []
        return {record["case"]: record for record in map(json.loads, lines)}

    def rows(self, part):
        """The records of one part, by the names of their rows."""
        prefix = f"{part}: "
        return {case.removeprefix(prefix): record for case, record in self.all().items() if case.startswith(prefix)}

    def add(self, case, **values):
        """Keep and print a measurement. It takes the place of an earlier one of the same case."""
        if os.environ.get("UNTIMED"):
            values = {key: value for key, value in values.items() if key not in COSTS}
        record = {"case": case, "provenance": provenance(self.threads)} | values
        lines = (json.dumps(kept, ensure_ascii=False) + "\n" for kept in (self.all() | {case: record}).values())
        partial = self.path.with_suffix(".partial")
        partial.write_text("".join(lines), "utf-8")
        partial.replace(self.path)
        print(case, json.dumps(values, ensure_ascii=False), flush=True)

    def once(self, case, measure):
        """The record of a costly case, measured only if there is none. Several processes may share the file."""
        if case not in self.all():
            record = {"case": case, "provenance": provenance(self.threads)} | measure()
            self.path.parent.mkdir(exist_ok=True)
            with self.path.open("a", encoding="utf-8") as file:
                print(json.dumps(record, ensure_ascii=False), file=file)
            print(f"{case}: recorded", flush=True)
        return self.all()[case]


def header(*titles):
    print()
    row(*titles)
    row(*["---"] * len(titles))


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def run_parts(*parts):
    """Run the functions named on the command line, or all of them."""
    named = {part.__name__: part for part in parts}
    if unknown := set(sys.argv[1:]) - set(named):
        raise SystemExit(f"unknown part {min(unknown)}: choose from {', '.join(named)}")
    warm_cache()
    for name in sys.argv[1:] or named:
        named[name]()
