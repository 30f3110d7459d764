"""The group's page: who needs a second look and why, and each map's medians by region."""

import re
import statistics
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

from mri_pipelines.checks import Verdict
from mri_pipelines.reports.group import OUTLIER_RULE, OUTLIER_SCORE, Summary
from mri_pipelines.reports.page import Headline, Lines, Link, Report, Section, Table, brief
from mri_pipelines.reports.strips import Dot, StripChart

#: The maps that most studies are about, in the order in which the page shows them.
_LEADING = (
    r".*[ML]WFmap",
    r"(desc-tissue_)?T2map",
    r"model-tensor_param-fa_.*",
    r"model-tensor_param-md_.*",
    r".*param-(ufa|rtop)_.*",
    r".*param-fraction_spectrummap",
)
_MODELS = {"tensor": "DTI", "hydi": "HYDI-DSI", "misfit": "MiSFIT", "gamma": "gamma fit"}
_UNITS = {"1": "", "percent": "%"}
#: Of many regions, a few are outliers by chance.
_LEAST_OUTLYING_SHARE = 0.1
_MOST_LEADING_DOTS, _MOST_OTHER_DOTS = 3000, 300
_KEY = (
    "Each dot is one scan's median in a region: point at it for the name, and click it for the report. Orange dots are "
    "outliers, and red rings have failed a check. A box spans the quartiles of the scans, around their median."
)
_WHO = (
    f"{OUTLIER_RULE} A scan is listed if it is one in a main map, over the whole mask or in a tenth of the regions, "
    "and by more than the scatter of its voxels explains."
)
#: A scan as the tables know it: its name, its protocol and the pipeline.
ScanKey = tuple[str, str, str]


def scan_key(row: Summary) -> ScanKey:
    """Return what the rows of one fit share."""
    return row.scan, row.protocol, row.pipeline


def group_report(
    rows: Sequence[Summary], meanings: Mapping[str, str], failures: Mapping[ScanKey, Sequence[Verdict]]
) -> Report:
    """Describe the page, which stands beside the participants' reports. ``meanings`` has each map's in words."""
    charted = _charted(rows)
    # A map that only one scan has compares nobody, unless nothing else does.
    least = min(max(map(_count_scans, charted), default=1), 2)
    leading = [own for own in charted if _rank(own[0]) < len(_LEADING) and _count_scans(own) >= least]
    others = [own for own in charted if not any(own is each for each in leading)]
    tissue = [own for own in others if own[0].describes_tissue]
    fits = [[row for row in own if row.region == "mask"] for own in others if not own[0].describes_tissue]

    def charts(maps: Iterable[Sequence[Summary]], most_dots: int) -> list[StripChart]:
        return [_chart(own, meanings, most_dots) for own in maps if own]

    reasons = [
        *_failed(rows, failures),
        *_odd_variants(rows),
        *(why for own in leading for why in _outlying(own, meanings)),
    ]
    doubts: dict[Link, dict[str, None]] = defaultdict(dict)
    for row, reason in reasons:
        doubts[Link(row.scan, _link(row).path)][reason] = None
    table = Table(["scan", "why"], [[link, Lines(why)] for link, why in doubts.items()], _WHO)
    sections = [
        Section("Second look", items=[table] if doubts else []),
        Section("Main maps", _KEY, charts(leading, _MOST_LEADING_DOTS)),
        Section("Other maps", items=charts(tissue, _MOST_OTHER_DOTS), folded=True),
        Section("Quality of the fits", items=charts(fits, _MOST_OTHER_DOTS), folded=True),
        Section("Participants", items=[_participants(rows)], folded=True),
    ]
    doubted, everyone = len({link.path for link in doubts}), len({row.participant_id for row in rows})
    verdict = f"{doubted} of {everyone} participants need{'s' * (doubted == 1)} a second look"
    headline = Headline(verdict if doubts else "No scan has failed a check, or stands out in a main map", bool(doubts))
    return Report("Group summary", [section for section in sections if section.items], headline=headline)


def _charted(rows: Sequence[Summary]) -> list[list[Summary]]:
    """Return the rows of each chart: one map of one protocol and variant. The leading maps come first."""
    maps = defaultdict(list)
    for row in rows:
        if row.median is not None:
            maps[row.pipeline, row.protocol, row.map, row.variant].append(row)
    return sorted(maps.values(), key=lambda own: (_rank(own[0]), own[0].protocol, own[0].map.count("_"), own[0].map))


def _rank(row: Summary) -> int:
    return next((place for place, pattern in enumerate(_LEADING) if re.fullmatch(pattern, row.map)), len(_LEADING))


def _count_scans(rows: Iterable[Summary]) -> int:
    return len({row.scan for row in rows})


def _name(row: Summary, meanings: Mapping[str, str]) -> str:
    model = re.match(r"model-([a-z0-9]+)", row.map)
    meaning = meanings.get(row.map, row.map)
    return meaning[:1].upper() + meaning[1:] + (f", {_MODELS.get(model[1], model[1].upper())}" if model else "")


def _chart(rows: Sequence[Summary], meanings: Mapping[str, str], most_dots: int) -> StripChart:
    first, regions = rows[0], defaultdict(list)
    for row in rows:
        mark = "outlier" if row.outlier else "failed" if row.failed_checks else ""
        dot = Dot(Link(row.scan, _link(row).path), row.median or 0.0, mark)
        regions["whole mask" if row.region == "mask" else row.region].append(dot)
    name, units = _name(first, meanings), _UNITS.get(first.units, first.units)
    title = name + f" ({units})" * bool(units)
    title += "".join(f" · {part}" for part in (first.protocol.partition("_")[2], first.variant) if part)
    table = f"group_tables/{first.protocol}_{first.map}.tsv" if first.describes_tissue else "group_summary.tsv"
    return StripChart.of(title, f"The values are in {table}.", regions, most_dots)


def _failed(rows: Sequence[Summary], failures: Mapping[ScanKey, Sequence[Verdict]]) -> Iterator[tuple[Summary, str]]:
    for key, row in {scan_key(row): row for row in rows}.items():
        for verdict in failures.get(key, ()):
            yield row, f"The check {verdict.check.name} failed: {verdict.finding} {verdict.check.cause}"


def _odd_variants(rows: Sequence[Summary]) -> Iterator[tuple[Summary, str]]:
    """Yield the scans with a map that was made in another way than most of the protocol's were."""
    varying = [row for row in rows if row.variant and row.region == "mask"]
    counts: dict[tuple[str, str], Counter[str | None]] = defaultdict(Counter)
    for row in varying:
        counts[row.protocol, row.map][row.variant] += 1
    odd = defaultdict(list)
    for row in varying:
        if row.variant != counts[row.protocol, row.map].most_common(1)[0][0]:
            odd[scan_key(row)].append(row)
    for own in odd.values():
        parts = dict.fromkeys(part for row in own for part in str(row.variant).split("; "))
        yield own[0], f"{len(own)} of its maps cannot be compared with other scans': they have {'; '.join(parts)}."


def _outlying(rows: Sequence[Summary], meanings: Mapping[str, str]) -> Iterator[tuple[Summary, str]]:
    """Yield the scans that stand out in one map, with the region in which they do so most."""
    scans, medians = defaultdict(list), defaultdict(list)
    for row in rows:
        scans[row.scan].append(row)
        medians[row.region].append(row.median or 0.0)
    usual = {region: statistics.median(values) for region, values in medians.items()}
    for own in scans.values():
        far = [row for row in own if row.outlier and _is_beyond_noise(row, usual[row.region])]
        if len(far) >= _LEAST_OUTLYING_SHARE * len(own) or any(row.region == "mask" for row in far):
            row = max(far, key=lambda row: abs((row.median or 0.0) - usual[row.region]))
            value, region = row.median or 0.0, "the whole mask" if row.region == "mask" else row.region
            finding = f"{'high' if value > usual[row.region] else 'low'} in {region}"
            more = f", and stands out in {len(far) - 1} more of {len(own)} regions" * (len(far) > 1)
            values = f"{brief(value)}, where {brief(usual[row.region])} is usual"
            yield row, f"{_name(row, meanings)}: {finding} ({values}){more}."


def _is_beyond_noise(row: Summary, usual: float) -> bool:
    """Whether the scatter of a region's voxels cannot explain its median. A few scans may agree closely by chance."""
    # For normal values the standard error of a median is 1.25 σ / √n, and the quartiles are 1.35 σ apart.
    error = 1.25 / 1.35 * ((row.upper_quartile or 0.0) - (row.lower_quartile or 0.0)) / row.voxels**0.5
    return bool(abs((row.median or 0.0) - usual) > OUTLIER_SCORE * error)


def _participants(rows: Sequence[Summary]) -> Table:
    participants = defaultdict(list)
    for row in rows:
        participants[row.participant_id].append(row)
    counts = [
        [
            _link(own[0]),
            sorted({row.pipeline for row in own}),
            sorted({name for row in own for name in (row.failed_checks or "").split()}) or None,
            sum(row.outlier for row in own),
        ]
        for own in participants.values()
    ]
    return Table(["report", "pipelines", "failed checks", "outlying values"], counts, "See group_summary.tsv for each.")


def _link(row: Summary) -> Link:
    return Link(row.participant_id, f"{row.participant_id}.html")
