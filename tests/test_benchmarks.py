"""The manual's tables are those that `benchmarks/tables.py` makes from the records, and each record has its commit."""

import re
import subprocess

import common
import pytest
import tables
from common import RESULTS, Records
from manual import RECORDS, name_of

WITH_TABLES = [page for page in tables.PAGES if "<!-- table:" in page.read_text("utf-8")]


@pytest.mark.parametrize("page", WITH_TABLES, ids=name_of)
def test_a_page_s_tables_are_made_from_the_records(page):
    text = page.read_text("utf-8")
    assert len(tables.MARKED.findall(text)) == text.count("<!-- table:"), "a marker is malformed"
    assert tables.refreshed(text) == text, "run `python benchmarks/tables.py`, and edit no table by hand"


def test_each_table_stands_once_and_the_results_have_no_other():
    names = [name for page in tables.PAGES for name in tables.MARKED.findall(page.read_text("utf-8"))]
    assert sorted(names) == sorted(tables.TABLES)
    assert "|---" not in tables.MARKED.sub("", (common.ROOT / "docs" / "results.md").read_text("utf-8"))


@pytest.mark.parametrize("path", [*sorted(RESULTS.glob("*.jsonl")), RECORDS], ids=lambda path: path.stem)
def test_each_record_carries_its_commit(path):
    for case, record in Records(path).all().items():
        origin = record.get("provenance", {})
        assert re.fullmatch("[0-9a-f]{40}", origin.get("commit", "")) and origin["kind"] in tables.VERBS, case
        assert origin["kind"] != "measured" or {"dirty", "cpu", "threads"} <= set(origin), case


def test_a_new_record_gets_the_commit_and_the_state_of_the_tree(tmp_path, monkeypatch):
    def git(*arguments):
        author = "-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "commit.gpgsign=false"
        return subprocess.check_output(["git", "-C", tmp_path, *author, *arguments], text=True).strip()

    git("init", "-q")
    git("commit", "-q", "--allow-empty", "-m", "Start")
    monkeypatch.setattr(common, "ROOT", tmp_path)
    monkeypatch.setattr(common, "_sources", lambda package: {})
    (tmp_path / "benchmarks" / "results").mkdir(parents=True)
    records = Records(tmp_path / "benchmarks" / "results" / "new.jsonl", threads=3)
    records.add("part: first", error=1.0, seconds=2.0)
    records.once("part: second", lambda: {"error": 3.0})
    origin = records.once("part: second", pytest.fail)["provenance"]
    assert origin.pop("cpu") and origin == {
        "kind": "measured",
        "commit": git("rev-parse", "HEAD"),
        "dirty": False,
        "threads": 3,
    }

    (tmp_path / "benchmarks" / "script.py").touch()
    monkeypatch.setenv("UNTIMED", "1")
    records.add("part: first", error=4.0, seconds=5.0)
    first, second = records.rows("part").values()
    assert (first["error"], second["error"]) == (4.0, 3.0) and first["provenance"]["dirty"] and "seconds" not in first
