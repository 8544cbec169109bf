import re
import warnings

import pytest
from manual import CLUSTERS, PAGES, ROOT, SNIPPET, commands
from pyscf import gto, scf
from pyscf.tools import fcidump
from truth import invoke

import nomagic

SMALLER = {
    r"(aug-)?cc-pvdz": "sto-3g",
    r"--states 4,3": "--states 2,1 -n 2",
    r"--basis 6-31g --frozen-core --states 3": "--frozen-core --states 1 -n 2",
    r"--values 1.6,2.4,3.2": "--values 1.6 -n 2",
    r"1\.2:3\.6:0\.4": "2.0:2.8:0.8",
    r"--sites 4x2 --periodic --electrons 3,3 --t2 -0.25 -n 8": "--sites 3x2 --periodic --electrons 2,2 --t2 -0.25 -n 2",
    r"--sites 4 --states 2": "--sites 2 --states 1",
    r"(-n |ndet=|components=)[0-9]{2,}": r"\g<1>4",
    r"(--target-error |target_error=)\S+[0-9]": r"\g<1>2e-2",
    r"nomagic afqmc \S+": r"\g<0> --max-steps 300",
    r"--values 0\.9,\S+": "--values 1.1,2.0,3.0 --no-search",
    r"ladder fe2s2.fcidump": r"\g<0> --max-multiplicity 3",
    r'examples/fe2ocl6.xyz --basis def2-svp --active "[^"]+"': '"H 0 0 0; H 0 0 3; He 0 0 1.5" --active "H 1s"',
    r'--active "N 2p"': r"\g<0> --no-search",
}
WITH_SNIPPETS = [page for page in PAGES if SNIPPET.search(page.read_text(encoding="utf-8"))]


def smaller(code):
    for pattern, replacement in SMALLER.items():
        code = re.sub(pattern, replacement, code)
    return code


@pytest.mark.parametrize("page", WITH_SNIPPETS, ids=lambda page: page.stem)
def test_the_snippets_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    chain = gto.M(atom="; ".join(f"H 0 0 {2 * k}" for k in range(6)), verbose=0)
    for name in CLUSTERS:
        fcidump.from_scf(scf.RHF(chain).run(), f"{name}.fcidump")
    names = {}
    for found in SNIPPET.finditer(page.read_text(encoding="utf-8")):
        assert found["output"] is None or found["output"].count("\n") > 3, "an empty block of output"
        if found["language"] == "python":
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", nomagic.NomagicWarning)
                exec(smaller(found["code"]), names)
            continue
        for arguments in commands(smaller(found["code"])):
            outcome = invoke(*arguments)
            assert outcome.exit_code == 0, (arguments, outcome.stderr)
            for label in ("Energy", "Estimate", "Target", "Union", "J ="):
                assert not found["output"] or (label in found["output"]) == (label in outcome.stdout), label


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"^::: nomagic\.(\w+)$", (ROOT / "docs" / "api.md").read_text("utf-8"), re.MULTILINE))
    assert listed == {*nomagic.__all__, "AFQMCTrial"} - {"__version__"}


def test_the_readme_s_links_lead_somewhere():
    targets = re.findall(r"\]\((?!http)([^)#]+)", (ROOT / "README.md").read_text("utf-8"))
    assert targets and [target for target in targets if not (ROOT / target).exists()] == []
