import json
from functools import partial

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from bpm_cli.errors import InputError
from bpm_cli.spec.yaml_text import LARGEST_BYTES, dump_yaml, parse_yaml, read_yaml

QUICK = settings(derandomize=True, deadline=None, max_examples=150, database=None)
TRAPS = ["no", "N", "y", "on", "010", "1:30", "2024-01-02", "1e-3", "5", "true", "null", "", "<<", "f(a, b"]
TEXT = st.text(st.characters(exclude_categories=["Cs"]), max_size=12) | st.sampled_from(TRAPS)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | TEXT,
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(TEXT, inner, max_size=4),
    max_leaves=12,
)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("[1e-3, 5e4, -2, .5, 50_000]", [0.001, 50000.0, -2, 0.5, 50000]),
        ("[N, y, no, on, 2024-01-02, 010, 0x1F]", ["N", "y", "no", "on", "2024-01-02", "010", "0x1F"]),
        ("a: 1:30", {"a": "1:30"}),
        ("[true, False, null, '7', !!str 8]", [True, False, None, "7", "8"]),
        ("{N: 5, 1: a}", {"N": 5, "1": "a"}),
        ("{a: normal(0, 10), sd: half_normal(2.5)}", {"a": "normal(0, 10)", "sd": "half_normal(2.5)"}),
        ("{a: student_t(3,0, 2.5)}", {"a": "student_t(3, 0, 2.5)"}),
        ("[beta(1, 2), flat]", ["beta(1, 2)", "flat"]),
        ("{f: y ~ poly(x, 2) + (1 | g), b: 1}", {"f": "y ~ poly(x, 2) + (1 | g)", "b": 1}),
        (r'path: "C:\new\table.csv"', {"path": r"C:\new\table.csv"}),
        (r'path: "my\xdata.csv"', {"path": r"my\xdata.csv"}),
        (r'{path: "data\raw.csv"}', {"path": r"data\raw.csv"}),
        (r'path: "C:\\new\\table.csv"', {"path": r"C:\new\table.csv"}),
        (r'"C:\new"', r"C:\new"),
        (r'separator: "\t"', {"separator": "\t"}),
        ("a: &a {x: 1, y: 2}\nb: {<<: *a, y: 3}", {"a": {"x": 1, "y": 2}, "b": {"x": 1, "y": 3}}),
        ("---\na: 1\n---\n", {"a": 1}),
    ],
)
def test_values_are_what_was_meant(text, value):
    assert repr(parse_yaml(text, "c.yaml")) == repr(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: 1\nb: 2\na: 3", "line 3: the key 'a' repeats line 1"),
        ("a:\r\n\tb: 1", "line 2: a tab"),
        ("a: 1\nb:\t2", "line 2: a tab"),
        ("a:\n\xa0\xa0b: 1", "line 2: a non-breaking"),
        ("a: 1\nb: !!python/name:math.pi ''", "line 2: the tag !!python/name"),
        ("a: !!set {x}", "the tag !!set"),
        ("a: [1, 2\nb: 3", "line 1: not valid YAML"),
        ("a: {b: normal(0, 10}", "opens a bracket"),
        ("a: 1\n---\nb: 2", "second document"),
        ("a: &a [*a]", "no finished"),
        ("a: 1\nb: \x01", "line 2: holds a character"),
        pytest.param("[" * 5000, "nested more than 32", id="deep"),
        pytest.param("[" * 40 + "]" * 40, "nested more than 32", id="just too deep"),
        pytest.param("#" * (LARGEST_BYTES + 1), "larger than a config", id="long"),
    ],
)
def test_refusals_name_the_line_and_cause(text, message):
    with pytest.raises(InputError, match=message):
        parse_yaml(text, "c.yaml")


def test_aliases_count_as_they_expand(monkeypatch):
    monkeypatch.setattr("bpm_cli.spec.yaml_text.MOST_VALUES", 10_000)
    lines = ["a0: &a0 [1, 1]"] + [f"a{n}: &a{n} [{f'*a{n - 1}, ' * 10}]" for n in range(1, 12)]
    with pytest.raises(InputError, match="10,000 values"):
        parse_yaml("\n".join(lines), "c.yaml")


@pytest.mark.parametrize("dump", [json.dumps, partial(json.dumps, indent="\t"), yaml.dump, dump_yaml])
@pytest.mark.parametrize("path", ["données.csv", r"C:\Zoë\new.csv", "数据/𠮷.csv", "été " * 40 + ".csv"])
def test_a_path_that_a_script_wrote_keeps_its_meaning(dump, path):
    assert parse_yaml(dump({"data": {"path": path}}), "c") == {"data": {"path": path}}


def test_an_alias_is_a_copy():
    config = parse_yaml("a: &a {x: 1}\nb: *a", "c.yaml")
    config["a"]["x"] = 2
    assert config["b"] == {"x": 1}


def test_a_tuned_config_may_hold_a_long_list():
    numbers = list(range(200_000))
    assert parse_yaml(f"N: {numbers}", "c.yaml") == {"N": numbers}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_encodings_and_windows_line_ends(tmp_path, encoding):
    (tmp_path / "c.yaml").write_bytes("name: Zoë\r\nseed: 1\r\n".encode(encoding))
    assert read_yaml(tmp_path / "c.yaml") == {"name": "Zoë", "seed": 1}


def test_a_code_page_matters_only_outside_comments(tmp_path):
    path = tmp_path / "c.yaml"
    path.write_bytes("seed: 1  # Zoë".encode("cp1252"))
    assert read_yaml(path) == {"seed": 1}
    path.write_bytes("seed: 1\nname: Zoë".encode("cp1252"))
    with pytest.raises(InputError, match="line 2: is not UTF-8"):
        read_yaml(path)


@pytest.mark.parametrize(("content", "message"), [(None, "does not exist"), ("", "is empty"), ("- 1", "key")])
def test_a_file_that_is_no_config(tmp_path, content, message):
    if content is not None:
        (tmp_path / "c.yaml").write_text(content)
    with pytest.raises(InputError, match=message):
        read_yaml(tmp_path / "c.yaml")


def test_lists_of_numbers_stay_on_a_line():
    assert dump_yaml({"rows": (1, 20), "m": [{"N": 5}]}) == "rows: [1, 20]\nm:\n- N: 5\n"


@QUICK
@given(VALUES)
def test_any_value_survives_a_round_trip(value):
    text = dump_yaml(value)
    assert repr(parse_yaml(text, "c.yaml")) == repr(value)
    assert yaml.safe_load(text) == value


@QUICK
@given(st.lists(st.sampled_from([*"a1{}[](),:-&*!?|>'\"\\#\n\t %", ": ", "<<", "---"]), max_size=25))
def test_any_text_is_refused_or_gives_plain_values(pieces):
    try:
        value = parse_yaml("".join(pieces), "c.yaml")
    except InputError as error:
        assert str(error).startswith("c.yaml, line ")
    else:
        assert parse_yaml(dump_yaml(value), "c.yaml") == value
