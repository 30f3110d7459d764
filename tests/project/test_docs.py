"""The manual's examples run, its links and flags exist, what follows from the code is current, and the scripts work."""

import json
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from docs.tools import checks, generated
from mri_pipelines.cli.bids import build_parser
from mri_pipelines.reports import citations
from tests import surface
from tests.scans import echoes, load, save

ROOT = Path(__file__).parents[2]
PAGES = {path: path.read_text("utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
EXAMPLES = {
    path.name: blocks for path, text in PAGES.items() if (blocks := re.findall(r"```python\n(.*?)```", text, re.DOTALL))
}


@pytest.mark.parametrize("page", EXAMPLES)
@pytest.mark.filterwarnings("ignore::mri_pipelines.InputWarning")
def test_the_examples_run_and_print_numbers(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "example.py").write_text("\n".join(EXAMPLES[page]), "utf-8")
    runpy.run_path("example.py")
    printed = capsys.readouterr().out
    assert printed and not re.search(r"\b(nan|inf)\b", printed)


def anchors(text):
    headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", PAGES[page]):
        target = (page.parent / name).resolve() if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target.read_text("utf-8")), f"{name}#{anchor}"


def test_the_flags_in_command_lines_exist():
    known, shown = set(surface.surface()), set()
    for text in PAGES.values():
        for command, rest in re.findall(r"^ *mri-pipelines (t2|dwi|spectrum|bids) ((?:.*\\\n)*[^#\n]*)", text, re.M):
            shown |= {f"$ {command} {flag}" for flag in re.findall(r"(?<!\S)--[\w-]+", rest)}
    assert len(shown) > 10 and not shown - known


def test_the_flags_that_checks_advise_exist():
    flags = {line.rpartition(" ")[2] for line in surface.surface() if line.startswith("$")}
    advised = set(re.findall(r"`(--[\w-]+)", checks.tables()))
    assert len(advised) > 10 and not advised - flags


def test_the_generated_files_are_current():
    stale = [path.name for path, content in generated.contents().items() if path.read_text("utf-8") != content]
    assert not stale, "run make generated, and commit what it changes"


def test_checks_are_declared_where_the_manual_finds_them():
    sources = {path: path.read_text("utf-8") for path in ROOT.glob("mri_pipelines/**/*.py")}
    del sources[ROOT / "mri_pipelines/checks.py"]
    assert not [path for path, text in sources.items() if re.search(r"^ .*\bCheck\(", text, re.M)], "make it a constant"


def test_the_manual_misses_no_reference():
    references = [value for name, value in vars(citations).items() if name.isupper() and isinstance(value, str)]
    assert len(references) > 10
    assert not [each for each in references if each not in PAGES[ROOT / "docs/citing.md"]], "see docs/tools/citing.py"


def test_the_parser_takes_each_input_of_the_boutiques_descriptor():
    parser, described = build_parser(), json.loads((ROOT / "boutiques.json").read_text("utf-8"))
    bare = vars(parser.parse_args(["in", "out", "group"]))
    ids = [each["id"] for each in described["inputs"] + described["groups"]]
    assert ids[:3] == ["bids_dir", "output_dir", "analysis_level"] and len(set(ids)) == len(ids)
    for entry in described["inputs"][3:]:
        count = 0 if entry["type"] == "Flag" else entry.get("min-list-entries", 1)
        values = [entry.get("value-choices", ["2"])[0]] * count
        words = entry.get("command-line-flag-separator", " ").join([entry["command-line-flag"], *values]).split()
        assert vars(parser.parse_args(["in", "out", "group", *words])) != bare, entry["id"]


@pytest.mark.parametrize("script", ["myelin_water.py", "run_within_nipype.py"])
def test_the_t2_scripts(script, tmp_path):
    scan = save(tmp_path / "scan.nii.gz", echoes())
    subprocess.run([sys.executable, ROOT / "workflows" / script, scan, tmp_path / "out"], check=True)
    maps = tmp_path / "out/maps" if script == "run_within_nipype.py" else tmp_path / "out"
    assert np.median(load(maps, "*MWFmap.nii.gz")) == pytest.approx(15, abs=2)
