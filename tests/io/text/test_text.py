"""Tables, sidecars and options as people save them."""

import numpy as np
import pytest

from mri_pipelines import InputError, InputWarning
from mri_pipelines.io.acquisition.gradients import read_fsl_table
from mri_pipelines.io.results.settings import read_settings
from mri_pipelines.io.text.label_tables import read_label_names
from mri_pipelines.io.text.reading import look_up, read_json, read_table, read_toml, read_tsv
from mri_pipelines.workflows.pipelines import PIPELINE_OPTIONS

SAVES = {
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "unmarked utf-16": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "code page": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", " \n\n")).encode(),
    "header": lambda text: ("Study 7, pilot\n" + text).encode(),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
}
each_save = pytest.mark.parametrize("how", SAVES)
TABLE = [[0, 1000, 2500.5], [-0.5, 1e-3, 7]]


def written(folder, content, name="file"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


@each_save
def test_gradient_tables(how, tmp_path):
    bval = written(tmp_path, SAVES[how]("b in s/mm²\n5 1000 2000 1000\n"), "bval")
    bvec = written(tmp_path, SAVES[how]("x y z\nNaN nan NAN\n1 0 0\n0 0.6 -0.8\n0 0 1E0\n"), "bvec")
    xps = read_fsl_table(bval, bvec).to_xps()
    np.testing.assert_allclose(xps.bvals, [5, 1000, 2000, 1000])
    np.testing.assert_allclose(xps.bvecs[1:], [[1, 0, 0], [0, 0.6, -0.8], [0, 0, 1]], atol=1e-12)


@each_save
def test_sidecars(how, tmp_path):
    sidecar = read_json(written(tmp_path, SAVES[how]('{\n"echotime": 0.01,\n"Site": "Zürich"\n}\n')))
    assert (look_up(sidecar, "EchoTime"), sidecar["Site"]) == (0.01, "Zürich")


@each_save
def test_options(how, tmp_path):
    path = written(tmp_path, SAVES[how]('# für Zoë\n[T2]\nReg = "CHI2"\nt2-range = [0.01, 2]\n'))
    assert read_settings(path, PIPELINE_OPTIONS)["t2"] == {"reg": "chi2", "t2_range": (0.01, 2.0)}


@pytest.mark.parametrize(
    "text",
    [
        "0,1000,2500.5\n-0.5,1e-3,7",
        "a;b;c\n0;1000;2500,5;\n;;\n-0,5;0,001;7;",
        "0 1000 2500,5\n-0,5 1,0e-3 7",
        '"0", "1000", "2500.5" # first\n% a note\n−0.5, 1D-3, +7.',
        "#NAME of the scan\n#Not sorted!\n#####\n0 1000 2500.5\n-.5 .001 7 #a note",
        "[0 1000 2500.5]\n[-.5 .001 7]",
    ],
)
def test_separators_and_spellings(text, tmp_path):
    assert read_table(written(tmp_path, text)).tolist() == TABLE


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0 1,000 2,000", "'1,000', which could hold a decimal comma"),
        ("0,5\n0,7", "'0,5', which could hold a decimal comma"),
        ("0 1 000 2 000", "thousands separator"),
        ("0 1000 1O00", "line 1 has '1O00'"),
        ("1 2 3\n4 5", "line 2 has 2 numbers"),
        ("1,,3", "an empty cell"),
        ("#N/A 80\n1 80", "line 1 has '#N/A'.*Fill in"),
        ("0,60\n#DIV/0!,80\n1.5,80", "line 2 has '#DIV/0!'"),
        ("0 60\n#WERT! 80\n1 80", "line 2 has '#WERT!'"),
        ("0 1000 #N/A 1000", "line 1 has '#N/A'"),
        ("n/a 80\n1 80", "line 1 has 'n/a'"),
        ("b TE\nNA NA\n1 80", "line 2 has 'NA'"),
        ("-\n1000\n2000", "line 1 has '-'"),
        ("l.5 80\n1 80", "a row with a slip"),
        pytest.param("0 " * 500_001, "longer than the limit", id="many numbers"),
        pytest.param("1" + ";" * 500_001, "longer than the limit", id="many separators"),
        pytest.param("#\n" * 200_001, "longer than the limit", id="many lines"),
        pytest.param("1000 " * 2_000_000, "larger than the limit", id="many bytes"),
        ("only words", "holds no numbers"),
        (b"\x1f\x8b\x08\0\0\0\x01\x02\x03\x04\x05\x06\x07\x08\x09\x0b", "binary data"),
    ],
)
def test_tables_that_could_be_misread_are_refused(content, message, tmp_path):
    with pytest.raises(InputError, match=f"file: .*{message}"):
        read_table(written(tmp_path, content))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"EchoTime": 0,01}', "decimal points"),
        ('{"EchoTime": 0.01, "EchoTime": 0.02}', "given twice"),
        ("[1]", "not an object"),
        ('{"a":' * 100_000, "nested deeper"),
    ],
    ids=range(4),
)
def test_bad_sidecars_are_refused(text, message, tmp_path):
    with pytest.raises(InputError, match=f"file: .*{message}"):
        read_json(written(tmp_path, text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[t2]\nn_t2 = 40\n[T2]\nreg = 'chi2'", "'t2' and 'T2' are one name"),
        ("[t2]\nn_t2 = 40\nn-t2 = 60", "'n_t2' and 'n-t2' are one name"),
        ("t2 = {reg = 'none', REG = 'chi2'}", "'reg' and 'REG'"),
        ("a." * 100_000 + "a = 1", "nested deeper"),
        ("[" + "a." * 100_000 + "a]", "nested deeper"),
        ("a = {" + "a . " * 50_000 + "a = 1}", "nested deeper"),
        ("a = 1\n" * 50_000, "larger than the limit"),
    ],
    ids=range(7),
)
def test_options_that_would_be_lost_or_take_long_are_refused(text, message, tmp_path):
    with pytest.raises(InputError, match=f"file: .*{message}"):
        read_toml(written(tmp_path, text))


def test_long_lists_and_rules_of_dots_are_no_deep_keys(tmp_path):
    assert read_toml(written(tmp_path, f"# {'.' * 500}\na = {[0.5] * 1000}")) == {"a": [0.5] * 1000}


@each_save
def test_tab_separated_tables(how, tmp_path):
    text = 'Name\tindex\tcolour\n"Zoë\'s"\t1\tred\n5"-deep\t2\n'
    path = written(tmp_path, SAVES[how](text) if how != "header" else text)
    assert list(read_tsv(path, ["index", "name"]).values()) == [["1", "Zoë's"], ["2", '5"-deep']]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('index\tname\n1\t"left\n2\tright"', "line 2 has a quote"),
        ("index\tname\tName\n1\ta\tb", "name each of the columns"),
        ("index\tname\n1 left", "line 2 has 1 cells"),
        ("index\tname\n1\tleft\t2\tright", "line 2 has 4 cells"),
    ],
)
def test_bad_tab_separated_tables_are_refused(text, message, tmp_path):
    with pytest.raises(InputError, match=f"file: .*{message}"):
        read_tsv(written(tmp_path, text), ["index", "name"])


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("7 Left-Caudate 122 186 220 0", "Left-Caudate"),
        ("7 Left-Caudate 122 186 220 0 2  # with a type of tissue", "Left-Caudate"),
        ("7 Left caudate 122 186 220 0", "Left caudate"),
        ("7 Area 4", "Area 4"),
        ("7 0.48 0.73 0.86 Left caudate", "Left caudate"),
        ('7 122 186 220 1 1 1 "Label 7"', "Label 7"),
        ("7 17 122 186 220 0", "17"),
        ("7", "7"),
    ],
)
def test_names_in_colour_tables(line, name, tmp_path):
    assert read_label_names(written(tmp_path, f"# index, name, colour\n{line}\n", "a.lut")) == {7: name}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("name", "text"), [("dseg.tsv", "index\tname\n1\t{}\n"), ("a.ctab", "1 {} 0 0 0 0\n")])
def test_names_in_a_code_page_are_not_garbled_in_silence(name, text, tmp_path):
    for encoding in ("utf-8", "utf-16"):
        assert read_label_names(written(tmp_path, text.format("Таламус").encode(encoding), name)) == {1: "Таламус"}
    with pytest.warns(InputWarning, match=f"{name} is not in UTF-8.*Òàëàìóñ"):
        read_label_names(written(tmp_path, text.format("Таламус").encode("cp1251"), name))
