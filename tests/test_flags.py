import pytest

from mri_pipelines.flags import add_flags, as_flags, current_flags, flag_of, naming_flags

FLAGS = {name: flag_of(name, "t2") for name in ("te", "reg", "save_curves", "window")}


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        ("Give `te`.", "Give --t2-te."),
        ("`reg=chi2` or `reg='gcv'`", "--t2-reg chi2 or --t2-reg gcv"),
        ("`save_curves=True`, `save_curves=False`", "--t2-save-curves, --no-t2-save-curves"),
        ("`window=(0.01, 4e-2)`", "--t2-window 0.01 4e-2"),
        ("te in `other` and `odd name`.nii", "te in `other` and `odd name`.nii"),
    ],
)
def test_options_are_named_by_their_flags_only_in_a_command(message, shown):
    assert as_flags(message) == message
    with naming_flags(FLAGS):
        assert as_flags(message) == shown


def test_flags_last_only_as_long_as_their_command():
    add_flags(FLAGS)
    with naming_flags({}):
        assert not current_flags()
        add_flags(FLAGS)
        assert current_flags() == FLAGS
    assert not current_flags()
