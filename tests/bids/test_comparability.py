import pytest

from mri_pipelines import InputWarning
from mri_pipelines.bids.comparability import mark_variants, used_values
from mri_pipelines.reports.group import Summary, mark_outliers


def row(number, median=1.0, protocol="dwi"):
    return Summary(f"sub-{number}", None, f"sub-{number}", protocol, "dwi", "rtop", "1", "mask", 9, *[median] * 5)


def test_maps_made_with_other_values_are_named_and_never_pooled():
    rows = [row(number, median) for number, median in enumerate([1, 1.01, 0.99, 1, 2])]
    used = [{"Lattice": [2, 2, 2], "Time": time} for time in (0.035, 0.0351, 0.035, 0.035)]
    with pytest.warns(InputWarning, match=r"Lattice is \(2 2 2\) for sub-0, \(1 1 6\) for sub-4") as caught:
        marked = mark_variants(rows, [*used, {"Lattice": [1, 1, 6], "Time": 0.035}])
    assert len(caught) == 1
    assert [each.variant for each in marked] == ["Lattice (2 2 2)"] * 4 + ["Lattice (1 1 6)"]
    assert mark_outliers(rows)[4].outlier and not any(each.outlier for each in mark_outliers(marked))


@pytest.mark.filterwarnings("error")
def test_protocols_may_differ_from_each_other():
    rows = [row(1, protocol="dwi_acq-low"), row(1, protocol="dwi_acq-high")]
    assert mark_variants(rows, [{"Shell": 1000}, {"Shell": 3000}]) == rows


def test_maps_of_the_first_release_are_compared_by_what_they_record():
    assert used_values({"Lattice": [1, 1, 6], "Units": "1"}) == {"Lattice": [1, 1, 6]}
