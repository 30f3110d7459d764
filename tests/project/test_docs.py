"""The manual's examples run, its links and flags exist, and the T2 scripts that users copy work."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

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
    known, shown = surface.recorded(), set()
    for text in PAGES.values():
        for command, rest in re.findall(r"^ *mri-pipelines (t2|dwi|spectrum|bids) ((?:.*\\\n)*[^#\n]*)", text, re.M):
            shown |= {f"$ {command} {flag}" for flag in re.findall(r"(?<!\S)--[\w-]+", rest)}
    assert len(shown) > 10 and not shown - known


@pytest.mark.parametrize("script", ["myelin_water.py", "run_within_nipype.py"])
def test_the_t2_scripts(script, tmp_path):
    scan = save(tmp_path / "scan.nii.gz", echoes())
    subprocess.run([sys.executable, ROOT / "workflows" / script, scan, tmp_path / "out"], check=True)
    maps = tmp_path / "out/maps" if script == "run_within_nipype.py" else tmp_path / "out"
    assert np.median(load(maps, "*MWFmap.nii.gz")) == pytest.approx(15, abs=2)
