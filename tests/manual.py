"""Runs the manual's snippets. As a script, it runs the given pages at full size and rewrites their output."""

import contextlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# A snippet, and the block of its output if one follows.
SNIPPET = re.compile(
    r"(?P<source>^```(?P<language>sh|python)\n(?P<code>(?:(?!```).*\n)*)```\n)(?P<output>\n```text\n(?:(?!```).*\n)*```\n)?",
    re.MULTILINE,
)
CLUSTERS = "fe2s2", "fe4s4"  # the FCIDUMPs that pages need
SILENT = "show", "plot", "export"  # these have no progress to turn off


def commands(code):
    """The arguments of each `nomagic` command in a shell snippet."""
    lines = (shlex.split(line, comments=True) for line in code.replace("\\\n", " ").splitlines())
    return [words[1:] for words in lines if words and Path(words[0]).name == "nomagic"]


def _printed(*arguments, script=None):
    merged = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    done = subprocess.run([sys.executable, "-u", *arguments], input=script, text=True, **merged)
    if done.returncode:
        raise SystemExit(done.stdout)
    return re.sub(r"(?m)^Compiling .*\n", "", done.stdout)


def _python_outputs(codes):
    """One process runs all of a page's Python, since each snippet builds on the last."""
    return iter(_printed("-", script='print("\\f", end="")\n'.join(codes)).split("\f"))


def refresh(page):
    text = page.read_text(encoding="utf-8")
    snippets = list(SNIPPET.finditer(text))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(ROOT / "examples", "examples")
        for name in CLUSTERS:
            if f"{name}.fcidump" in text:
                shutil.copy(os.environ[name.upper()], f"{name}.fcidump")
        shell = iter(
            [
                "".join(
                    _printed("-m", "nomagic", *words, *["--quiet"] * (words[0] not in SILENT))
                    for words in commands(found["code"])
                )
                for found in snippets
                if found["language"] == "sh"
            ]
        )
        outputs = {"sh": shell, "python": _python_outputs(s["code"] for s in snippets if s["language"] == "python")}
        for picture in Path().glob("*.png"):
            if f"figures/{picture}" in text:
                shutil.copy(picture, ROOT / "docs" / "figures")

    def with_output(found):
        printed = next(outputs[found["language"]]).strip("\n")
        return found["source"] + f"\n```text\n{printed}\n```\n" * bool(found["output"])

    page.write_text(SNIPPET.sub(with_output, text), encoding="utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        refresh(Path(name).resolve())
