import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pytest
from nipype.interfaces.base import TraitError

from mri_pipelines import InputError
from mri_pipelines.cli.arguments import Parser, add_options, given_settings
from mri_pipelines.interfaces.base import Interface
from mri_pipelines.interfaces.specs import InputSpec, option_trait
from mri_pipelines.io.results.settings import format_settings, read_settings
from mri_pipelines.options import Options, option, settings_of


@dataclass(frozen=True, kw_only=True)
class Sample(Options):
    time: float = option("a time", unit="s", above=0, below=1, hint="Give seconds.")
    count: int = option("a count", default=3, at_least=2)
    method: Literal["fast", "Exact"] = option("a method", default="fast")
    span: tuple[float, float] = option("a span", default=(1.0, 2.0), above=0)
    names: tuple[str, ...] = option("names", default=("a",))
    floor: float | None = option("a floor", default=0.0, at_least=-math.inf)
    limit: float | None = option("a limit", default=None)
    loud: bool = option("a switch", default=True)


class SampleSpec(InputSpec):
    time = option_trait(Sample, "time")
    count = option_trait(Sample, "count")
    method = option_trait(Sample, "method")
    span = option_trait(Sample, "span")
    names = option_trait(Sample, "names")
    floor = option_trait(Sample, "floor")
    limit = option_trait(Sample, "limit")
    loud = option_trait(Sample, "loud")


class SampleInterface(Interface):
    input_spec = SampleSpec


UNUSUAL = Sample(
    time=1e-13, count=9, method="Exact", span=(3, 4), names=('é"\\', "<b>\n"), floor=None, limit=-2.5, loud=False
)


def test_values_become_plain_python():
    options = Sample(time=np.float32(0.5), count=4.0, method="EXACT", span=np.array([1, 2]), floor=-np.inf)
    assert repr((options.time, options.count, options.method, options.span)) == "(0.5, 4, 'Exact', (1.0, 2.0))"


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"time": 10}, "`time` is 10, but must be above 0 and below 1 s. Give seconds."),
        ({"time": math.nan}, "finite"),
        ({"time": None}, "must be a number"),
        ({"count": 2.5}, "whole number"),
        ({"count": True}, "whole number"),
        ({"method": "other"}, "fast, Exact"),
        ({"span": (1,)}, "takes 2 values"),
        ({"names": "a"}, "a list of"),
        ({"floor": math.inf}, "finite"),
        ({"loud": 1}, "true or false"),
    ],
)
def test_bad_values_are_refused(given, message):
    with pytest.raises(InputError, match=message):
        Sample(**{"time": 0.1} | given)


@pytest.mark.parametrize("options", [Sample(time=0.1), Sample(time=0.1, floor=-math.inf), UNUSUAL])
def test_options_survive_traits_and_toml(options, tmp_path):
    assert Sample.from_settings(SampleInterface.from_options(options).inputs.get_traitsfree()) == options
    (tmp_path / "o.toml").write_text(format_settings({"s": settings_of(options)}), encoding="utf-16")
    assert Sample.from_settings(read_settings(tmp_path / "o.toml", {"s": [Sample]})["s"]) == options


def test_traits_have_the_defaults_ranges_and_units():
    inputs = SampleInterface(time=0.1).inputs
    assert Sample.from_settings(inputs.get_traitsfree()) == Sample(time=0.1)
    assert inputs.trait("time").desc == "a time (s)"
    for name, value in {"time": 0.0, "count": 1, "method": "x", "span": (0.0, 1.0), "loud": "yes"}.items():
        with pytest.raises(TraitError):
            setattr(inputs, name, value)


def test_the_hash_sees_a_change_in_a_small_number():
    assert SampleInterface(time=1e-13).inputs.get_hashval()[1] != SampleInterface(time=2e-13).inputs.get_hashval()[1]


def test_flags_follow_the_options():
    parser = Parser("sample", "", "")
    add_options(parser, "options", [Sample], prefix="s")
    words = ["--s-time", "0.2", "--s-span", "3", "4", "--s-floor", "-inf", "--s-limit", "-1e-3", "--no-s-loud"]
    expected = Sample(time=0.2, span=(3, 4), floor=-math.inf, limit=-1e-3, loud=False)
    assert Sample.from_settings(given_settings(parser.parse_args(words), "s")) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[s]\ncuont = 3", "Did you mean count"),
        ("count = 3", r"under one of \[s\]"),
        ("[s]\ncount = 1", "at least 2"),
        ("format_version = 2", "upgrade"),
    ],
)
def test_a_bad_settings_file_is_named(text, message, tmp_path):
    (tmp_path / "o.toml").write_text(text)
    with pytest.raises(InputError, match=rf"o\.toml.*{message}"):
        read_settings(tmp_path / "o.toml", {"s": [Sample]})
