"""DRSuite's text files: clean, as users save them, wrong, and fuzzed."""

import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mri_pipelines.errors import InputError, InputWarning
from mri_pipelines.io.drsuite.config import read_configfile, write_configfile
from mri_pipelines.io.drsuite.text_files import read_acqfile, read_betafile, read_funcfile, read_spectfile
from mri_pipelines.io.text.assignments import parse_assignments
from mri_pipelines.spectrum import SpectrumOptions
from mri_pipelines.spectrum.crlb.bounds import variance_bounds
from mri_pipelines.spectrum.phantoms.drsuite import default_acquisition, default_axes

EXAMPLES = Path(__file__).parents[3] / "data" / "drsuite"
LADMM = "lambda=0.1\n[solver]\nname='LADMM'\nnum_iter=100\nbeta=2\n"
OPTIONS = SpectrumOptions(smoothing=0.1, offset=True, solver="ladmm", iterations=100, beta=2)
AUTO = SpectrumOptions(smoothing=0.1, offset=True)
GRID, CRLB = ((EXAMPLES / name).read_text() for name in ("grid.txt", "crlb.txt"))


def read_grid(path):
    return [axis.samples.tolist() for axis in read_spectfile(path, default_axes(default_acquisition())).values()]


READERS = {
    "ladmm.ini": read_configfile,
    "betas.txt": read_betafile,
    "grid.txt": read_grid,
    "acquisition.txt": lambda path: read_acqfile(path).tolist(),
    "crlb.txt": lambda path: variance_bounds(read_funcfile(path)).tolist(),
}


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "a.txt").write_bytes(text if isinstance(text, bytes) else text.encode())
        return tmp_path / "a.txt"

    return save


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (LADMM, OPTIONS),
        ('lambda = 1/10 ; why\nsolver.name="ladmm" x\nSolver.Num_Iter=1e2\nsolver.beta=9\nsolver.beta=2', OPTIONS),
        (LADMM.replace("[solver]", "# c\n  [solver] c").replace("'", ""), OPTIONS),
        ("dc_comp=false\n" + LADMM + ";tol=1", replace(OPTIONS, offset=False)),
        (LADMM + "save_inter=2.5\ncheck_tol=0\ntol=0", replace(OPTIONS, check_every=3, check_after=0, tolerance=0)),
        (LADMM + "[low_rank]\nflag=0", OPTIONS),
        (LADMM + "[low_rank]\nflag=0\nrank=-1", OPTIONS),
        (LADMM + "[low_rank]\nflag=true\nrank=7", replace(OPTIONS, rank=7)),
        (LADMM.replace("LADMM", "ADMM") + "[low_rank]\nflag=1", replace(OPTIONS, solver="admm")),
        (LADMM.replace("LADMM", "Auto") + "tol=0.5", AUTO),
        ("lambda=0.1", AUTO),
        ("[solver]\nname= 'NNLS'", SpectrumOptions(solver="nnls")),
    ],
)
def test_configurations(saved, text, expected):
    assert read_configfile(saved(text)) == expected
    write_configfile(path := saved(""), expected)
    assert read_configfile(path) == expected


def test_a_key_in_the_wrong_section_is_ignored_aloud(saved):
    with pytest.warns(InputWarning, match="Line 6 .* dc_comp is meant, it belongs before any section"):
        assert read_configfile(saved(LADMM + "dc_comp=0")) == OPTIONS


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ("-1.5e1", [[-15]]),
        ("[1 -2]", [[1, -2]]),
        ("[1, 2; 3 4,\n 5,6 % seven ] 8\n]", [[1, 2], [3, 4], [5, 6]]),
        ("[ ... rest\n 1 ...\n 2...\n 3]", [[1, 2, 3]]),
        ("[1,2,3]", [[1, 2, 3]]),
        ("0:0.1:0.3", [[0, 0.1, 0.2, 0.3]]),
        ("[9 3:-1:1 4:5]", [[9, 3, 2, 1, 4, 5]]),
        ("linspace(1, 2, 3)", [[1, 1.5, 2]]),
        ("[logspace(-1,1,3) linspace(0, 7, 1)]", [[0.1, 1, 10, 7]]),
        ("[1 2; 3 4]'; % it's turned", [[1, 3], [2, 4]]),
        ("(1:2).'", [[1], [2]]),
        ("linspace(1, 2, 2)'", [[1], [2]]),
        ("1; x = 2, X = 3", [[3]]),
        ("1\n%{\nx = 2\n%}", [[1]]),
    ],
)
def test_assigned_numbers(value, expected):
    assert_allclose(parse_assignments(f"x = {value}", ["x"])["x"], np.array(expected, float), rtol=1e-15, strict=True)


def test_assigned_texts():
    assert parse_assignments("a = 'it''s 5% ...'; b = \"x;y\" % c", "ab") == {"a": "it's 5% ...", "b": "x;y"}


@pytest.mark.parametrize(
    "statement",
    [
        "system('touch x')",
        "!touch x",
        "x = eval('1')",
        "x = y",
        "x(2) = 1",
        "x = [1 - 2]",
        "x = [1-2]",
        "x = [1 2] * 3",
        "x = (1:3",
        "x = [[1]]",
        "x = [1,,2]",
        "x = [1 2; 3]",
        "x = [1 2",
        "x = 'open",
        "x = 1 y = 2",
        "x = 1e999",
        "x = NaN",
        "x = 5:1",
        "x = 1:1e12",
        "x = -1e308:1e-308:1e308",
        "x = linspace(0, 1, 1e10)",
        "x = logspace(0, 999)",
        "x 1",
    ],
)
def test_other_statements_are_refused_by_line(statement):
    with pytest.raises(InputError, match=r"^line 3: "):
        parse_assignments(f"% comment\n\n{statement}", ["x"])


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_configfile, LADMM.replace("LADMM", "FISTA"), "line 3: solver.name is 'FISTA'.*AUTO, LADMM, ADMM, NNLS"),
        (read_configfile, LADMM.replace("name=", ";"), "solver.name is missing"),
        (read_configfile, LADMM.replace("lambda", ";"), "lambda is missing.*before any section"),
        (read_configfile, LADMM.replace("beta", ";"), r"solver.beta is missing.*under \[solver\]"),
        (read_configfile, LADMM.replace("0.1", "0,1"), "line 1: .*decimal comma"),
        (read_configfile, LADMM.replace("0.1", "-1"), "lambda is '-1', but must be at least 0"),
        (read_configfile, LADMM.replace("0.1", "exit(1)"), "must be a finite number"),
        (read_configfile, LADMM.replace("0.1", "1/0"), "must be a finite number"),
        (read_configfile, LADMM.replace("100", "2.5"), "num_iter is '2.5', but must be a whole number"),
        (read_configfile, LADMM + "tol: 1e-3", "line 6: .*has no '='"),
        (read_configfile, LADMM + "[low_rank]\nflag=1", "low_rank.rank is missing"),
        (read_configfile, LADMM + "[low_rank]\nrank=3", "low_rank.flag is missing"),
        (read_configfile, LADMM + ";" * 2**20, "limit of 1 MiB"),
        (read_betafile, "beta_vals = [1,5 2,5]", "decimal commas"),
        (read_betafile, "beta_vals = [1,5; 2,5]", "rather than commas"),
        (read_betafile, "beta_vals = [1 -1]", "above 0"),
        (read_betafile, "beta_vals = []", "empty"),
        (read_grid, GRID.replace("0.03", "0,03"), "line 2: .*not a comma"),
        (read_grid, GRID.replace("D_num = 24;", ""), "D_num is missing"),
        (read_grid, GRID.replace("24", "1e9"), "at most 100,000"),
        (read_grid, GRID.replace("'log'", "'cubic'"), "choose log or linear"),
        (read_acqfile, "0,50\n1000,50", "s/mm²"),
        (read_acqfile, "0,0.05\n1,0.08", "seconds"),
        (read_acqfile, "0,5,50\n1,5,80", "3 columns.*decimal commas"),
        (read_funcfile, CRLB.replace("0.6 ", "0,6 ").replace("0.4     1", "0,4     1"), "decimals with a point"),
        (read_funcfile, CRLB.replace("'b, TE'", "'b, D'"), "repeat a name"),
        (read_funcfile, CRLB.replace("TE/T2", "TE/T1"), "'T1' at character"),
    ],
    ids=lambda value: value[-25:] if isinstance(value, str) else "",
)
def test_a_wrong_file_is_refused_with_its_name_and_the_cause(saved, read, text, message):
    with pytest.raises(InputError, match=rf"a\.txt.*{message}"):
        read(saved(text))


VARIANTS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.encode("utf-16"),
    "legacy": lambda text: ("# in µm²/ms, ± 5\n" + text).encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "blank lines": lambda text: "\n" + text.replace("\n", " \n\n").rstrip(),
    "tabs": lambda text: re.sub(r"(?<=\d),|(?<=\d) +(?=\d)", lambda match: "\t", text.replace(", ", " , ")),
    "capitals": lambda text: re.sub(r"\w+(?= =)|\[\w+\]|'log'", lambda match: match[0].upper(), text),
    "title": lambda text: "Pilot study (March)\n" + text,
}


@pytest.mark.filterwarnings("ignore::mri_pipelines.errors.InputWarning")
@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("name", READERS)
def test_files_as_users_save_them_read_like_clean_ones(saved, name, variant):
    assert READERS[name](saved(VARIANTS[variant]((EXAMPLES / name).read_text()))) == READERS[name](EXAMPLES / name)


def test_whole_numbers_in_an_acquisition_are_not_taken_for_decimal_commas(saved):
    assert_array_equal(read_acqfile(saved("0,10\n0,200\n1,100")), [[0, 10], [0, 200], [1, 100]])
    assert_array_equal(read_acqfile(saved("0,5;10\n1,5;20")), [[0.5, 10], [1.5, 20]])


def test_acquisition_columns_are_b_then_te_unless_a_header_says_otherwise(saved):
    assert_array_equal(read_acqfile(saved("b,TE\n0,50\n1.5,80")), [[0, 50], [1.5, 80]])
    with pytest.warns(InputWarning, match="TE before b"):
        assert_array_equal(read_acqfile(saved("TE (ms),b\n50,0\n80,1.5")), [[0, 50], [1.5, 80]])


@pytest.mark.parametrize("name", READERS)
def test_fuzzed_files_are_read_or_refused(saved, name):
    random, clean, refused = np.random.default_rng(0), (EXAMPLES / name).read_text(), 0
    pieces = [*"[]()'\";:,=%.-+/e09 \n\0µ²٣", "", "...", "e308", "e-320", "%{\n", "linspace(", "9" * 400]
    for _ in range(300):
        text = clean
        for at in random.integers(len(clean), size=random.integers(1, 4)):
            text = text[:at] + pieces[random.integers(len(pieces))] + text[at + random.integers(3) :]
        try:
            with warnings.catch_warnings(action="ignore", category=InputWarning):
                READERS[name](saved(text))
        except InputError:
            refused += 1
    assert 30 < refused < 300
