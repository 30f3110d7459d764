"""The group's page of a large study, in a real browser and without scripts."""

import numpy as np

from mri_pipelines.checks import Verdict
from mri_pipelines.registration.checks import ALIGNMENT
from mri_pipelines.reports.group import Summary, mark_outliers
from mri_pipelines.reports.group_page import group_report, scan_key
from mri_pipelines.reports.page import write_report
from tests.browser import opened

MARKUP = "<img src=x onerror=console.log(1)>'\""
MEANINGS = {"MWFmap": "myelin water fraction", "S0map": "sum of the T2 distribution"}


def study(participants, regions):
    """Participant 1 stands out everywhere, 2 in one region only, 3 has failed a check, and 4 has another variant."""
    random = np.random.default_rng(0)
    for number in range(participants):
        name = f"sub-{number}"
        others = {"failed_checks": "alignment" if number == 3 else None, "variant": f"Window {1 + (number == 4)}"}
        for place, region in enumerate(["mask", MARKUP, *(f"region {n}" for n in range(regions - 2))]):
            median = 10 + place / 20 + random.uniform(-1, 1) - 6 * (number == 1 or (number, place) == (2, 60))
            for map_name in ("S0map", "MWFmap"):
                yield Summary(name, None, name, "anat", "t2", map_name, "percent", region, 9, *[median] * 5, **others)


def test_a_large_study_s_page_is_small_and_leads_to_those_in_doubt(program, tmp_path):
    rows = mark_outliers(list(study(300, 100)))
    failures = {scan_key(row): [Verdict(ALIGNMENT, 0.1)] for row in rows if row.failed_checks}
    write_report(path := tmp_path / "group.html", group_report(rows, MEANINGS, failures))
    (tmp_path / "sub-2.html").write_text("second")
    assert path.stat().st_size < 700_000
    with opened(program("chromium"), path, scripts=False) as (page, said):
        assert page.locator("aside").inner_text() == "3 of 300 participants need a second look"
        reasons = {row.split()[0]: row for row in page.locator("tr:visible").all_inner_texts()[1:]}
        assert "Myelin water fraction: low" in reasons["sub-1"] and "99 more of 100 regions" in reasons["sub-1"]
        assert "alignment failed" in reasons["sub-3"] and "Window 2" in reasons["sub-4"]
        assert page.locator("h3:visible").all_inner_texts() == ["Myelin water fraction (%) · Window 1"]
        strips = page.locator("figure:visible g")
        assert strips.first.locator("a").count() == 299 and strips.nth(1).locator("text title").text_content() == MARKUP

        dot = strips.nth(60).locator("a", has_text="sub-2:")
        assert not dot.is_visible()
        page.locator("summary:visible", has_text="90 more of 100 regions").click()
        value, box = float(dot.text_content().split()[-1]), dot.bounding_box()
        ticks = page.locator(".tick:visible").all()[:3]
        places = [tick.bounding_box()["x"] + tick.bounding_box()["width"] / 2 for tick in ticks]
        line = np.polyfit(places, [float(tick.text_content()) for tick in ticks], 1)
        assert abs(np.polyval(line, box["x"] + box["width"] / 2) - value) < 0.05
        dot.click()
        page.wait_for_url("**/sub-2.html")
    assert said == []
