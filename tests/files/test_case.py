import json
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import EXAMPLES, ROOT

from newtori.errors import InputError
from newtori.files.case import KEYS, read_case

CASE = EXAMPLES / "coupled_2torus.toml"
NAMES = [f"{section}.{key}" for section in KEYS for key in KEYS[section]] + ["parameters.eps"]
VALUES = st.recursive(
    st.integers() | st.floats() | st.booleans() | st.sampled_from(["", "pi", "1/0", "up", "a b"]),
    lambda inner: st.lists(inner, max_size=3),
    max_leaves=5,
)
SPELLINGS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16 and CRLF": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "legacy code page": lambda text: text.encode("cp1250", "replace"),
    "capitals": lambda text: re.sub(r"(?m)^(\[\w+\]|name|rotation|tolerance)", lambda m: m[0].upper(), text).encode(),
    "no quotes": lambda text: text.replace('"', "").encode(),
    "typographic": lambda text: re.sub('"(.*?)"', r"“\1”", text).replace(" =", "\u00a0=").encode(),
    "numbers as text": lambda text: text.replace("1e-12", '"1.0D-12"').encode(),
    "a list of one": lambda text: text.replace("1e-12", "[1e-12]").encode(),
}


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("case") / "case.toml"


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_case_means_the_same_however_it_is_saved(scratch, spelling):
    scratch.write_bytes(SPELLINGS[spelling](CASE.read_text("utf-8")))
    assert read_case(scratch).tables == read_case(CASE).tables


def test_overrides_reach_entries_and_displace_rivals():
    tables = read_case(CASE, ["Parameters.EPS[1] = 1/4", "parameters.eps.0=1", "torus.shift=[1, 2]"]).tables
    assert (tables["parameters"]["eps"], tables["torus"]) == ([1, 0.25], {"shift": [1, 2]})
    tables = read_case(EXAMPLES / "henon_heiles.toml", ["system.section.value=0.1", "guess.mean=0"]).tables
    assert tables["system"]["section"] == {"coordinate": 0, "value": 0.1, "direction": "up"}
    assert tables["guess"] == {"mean": 0}


def test_a_path_is_relative_to_the_case_and_in_an_override_also_to_the_working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("dissipative.py", "orbit.csv"):
        (tmp_path / name).touch()
    tables = read_case(EXAMPLES / "free_shift.toml", ["guess.orbit=orbit.csv"]).tables
    assert tables["system"]["file"] == str(EXAMPLES / "dissipative.py")
    assert tables["guess"]["orbit"] == str(tmp_path / "orbit.csv")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("K = 1\n[system]", "outside any section"),
        ("[[system]]\nname = 'a'", r"write \[system\] once"),
        ("[solver]\ntolerance = 1e-3\nTolerance = 1e-4", "solver.tolerance is given twice"),
        ("[parameters]\n'a b' = 1", "parameters.a b"),
        ("[parameters]\nK = 1979-05-27", "parameters.K"),
    ],
)
def test_a_misplaced_or_repeated_key_is_refused(scratch, text, words):
    scratch.write_text(text)
    with pytest.raises(InputError, match=words):
        read_case(scratch)


@settings(max_examples=300)
@given(st.sampled_from(NAMES), VALUES)
def test_a_value_means_the_same_in_the_file_and_in_an_override(scratch, name, value):
    line, outcomes = f"{name} = {json.dumps(value)}", []
    for text, overrides in ((line, []), ("", [line])):
        scratch.write_text(text)
        try:
            outcomes.append(json.dumps(read_case(scratch, overrides).tables, allow_nan=False))
        except InputError as error:
            assert name in str(error)
            outcomes.append(None)
    assert outcomes[0] == outcomes[1]


@settings(max_examples=300)
@given(st.integers(0, 400), st.integers(0, 6), st.text("[]{}=,.\"'#\n 019eK²é-", max_size=4))
def test_a_damaged_case_is_read_or_refused(scratch, place, length, insertion):
    text = (EXAMPLES / "elliptic_circle.toml").read_text("utf-8")
    scratch.write_text(text[:place] + insertion + text[place + length :], "utf-8")
    try:
        tables = read_case(scratch).tables
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert json.loads(json.dumps(tables, allow_nan=False)) == tables


def test_the_manual_has_every_key():
    page = (ROOT / "docs" / "case-file.md").read_text("utf-8")
    for section, keys in KEYS.items():
        text = page.split(f"## [{section}]")[1].split("\n## ")[0]
        assert [key for key in keys if not re.search(rf"(?m)^\| [^|]*`{key}`", text)] == []


def test_a_long_key_of_a_section_is_cut_short_in_the_message(tmp_path):
    (tmp_path / "case.toml").write_text(f'[system]\nsection = {{ {"k" * 5000} = "up" }}')
    with pytest.raises(InputError, match=r"system\.section\.k") as refusal:
        read_case(tmp_path / "case.toml")
    assert len(str(refusal.value)) < 300
