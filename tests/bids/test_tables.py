import numpy as np
import pytest

from mri_pipelines.bids.comparability import warn_of_slice_profiles
from mri_pipelines.bids.tables import wide_tables
from mri_pipelines.reports.group import summarise


def row(participant, region, values, **others):
    names = {"session_id": None, "protocol": "anat", "pipeline": "t2", "map": "MWFmap", "units": "percent"} | others
    return summarise(np.array(values, float), participant_id=participant, scan=participant, region=region, **names)


def test_a_wide_table_keeps_doubts_and_gaps_and_no_region_takes_a_column_s_name():
    doubts = {"failed_checks": "alignment t2-residuals", "variant": "Lattice (2 2 2)"}
    rows = [row("sub-1", "=genu", [1, 2, 9]), row("sub-1", "scan", [np.nan]), row("sub-2", "scan", [4], **doubts)]
    rows += [row("sub-1", "mask", [5], map="param-snr_T2fit"), row("sub-1", "mask", [5], protocol="anat_acq-b")]
    tables = wide_tables(rows)
    assert list(tables) == ["anat_MWFmap", "anat_acq-b_MWFmap"]
    text, sidecar = tables["anat_MWFmap"]
    assert sidecar["Units"] == "percent"
    assert [line.split("\t") for line in text.splitlines()] == [
        ["participant_id", "session_id", "scan", "failed_checks", "variant", "'=genu", "region:scan"],
        ["sub-1", "n/a", "sub-1", "n/a", "n/a", "2", "n/a"],
        ["sub-2", "n/a", "sub-2", "alignment t2-residuals", "Lattice (2 2 2)", "n/a", "4"],
    ]


def test_unlike_slice_profiles_of_one_protocol_are_told_with_this_command_s_flags():
    rows = [row("sub-1", "mask", [1]), row("sub-2", "mask", [1]), row("sub-3", "mask", [1], protocol="anat_acq-b")]
    options = [{"slice_profile": "estimate", "time_bandwidth": 4, "refocusing_width": w} for w in (1.2, 1.5, 3)]
    with pytest.warns(match="each of 2 scans.* --t2-time-bandwidth 4 --t2-refocusing-width 1.2") as caught:
        warn_of_slice_profiles(rows, [{"Options": own} for own in options])
    assert len(caught) == 1
