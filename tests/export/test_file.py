"""The stored format: samples that every later version must open, and files that it must refuse."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import fit, simulate

from mamiss import MamissError, load_predictor
from mamiss.export import file
from mamiss.formula.portable.vocabulary import OPERATIONS

# Never change or remove a sample. A new version of the format gets a new folder.
SAMPLES = sorted((Path(__file__).parent / "samples").glob("*/*.json"))
MANUAL = Path(__file__).parents[2] / "docs" / "format.md"


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: f"{path.parent.name}-{path.stem}")
@pytest.mark.filterwarnings("ignore::mamiss.MamissWarning")
def test_a_stored_sample_predicts_what_it_did(path):
    predictor = load_predictor(path)
    rows = pd.read_csv(path.parent / "rows.csv", parse_dates=["day", "end"])
    expected = pd.read_csv(path.with_suffix(".csv"))
    found = {}
    for which in ("mean", "linear"):
        values = predictor.predict(rows, which=which)
        found |= {which: values} if values.ndim == 1 else dict(values.add_prefix(f"{which} "))
    if "with_intercepts" in expected:
        found["with_intercepts"] = predictor.predict(rows, random_effects=True)
    if "at_3" in expected:
        found |= predictor.predict_survival(rows, [3, 12]).set_axis(["at_3", "at_12"], axis=1)
    assert list(found) == list(expected) and expected.notna().any().all()
    assert_allclose(pd.DataFrame(found), expected, rtol=1e-8, atol=1e-10)


def test_the_samples_and_the_manual_have_every_operation():
    samples, manual = "".join(p.read_text() for p in SAMPLES), MANUAL.read_text("utf-8")
    assert [name for name in OPERATIONS if f'["{name}"' not in samples] == []
    assert [name for name in OPERATIONS if f"`{name}`" not in manual] == []


@pytest.fixture(scope="module")
def res():
    return fit("y ~ np.log(v) + b + g", simulate(gaps="b"))


@pytest.fixture
def path(res, tmp_path):
    res.export(tmp_path / "model.json")
    return tmp_path / "model.json"


def rewrite(path, change):
    """As someone would who knows how the checksum is made."""
    found = json.loads(path.read_text())
    change(found["predictor"])
    found["checksum"] = file.checksum(found["predictor"], found["version"])
    path.write_text(json.dumps(found))


def test_a_single_intercept_of_an_old_file_is_read_as_a_random_term(tmp_path):
    sample = Path(__file__).parent / "samples" / "1" / "mixed.json"
    old = json.loads(sample.read_text())["predictor"]
    entry = old.pop("random_effects")
    term = {"columns": entry["columns"], "levels": entry["levels"], "values": entry["intercepts"]}
    assert file.read(sample) == old | {"random_terms": [term]}

    path = tmp_path / "model.json"
    path.write_text(sample.read_text())
    rewrite(path, lambda content: content["random_effects"].pop("intercepts"))
    with pytest.raises(MamissError, match="damaged"):
        load_predictor(path)


def test_a_file_may_be_laid_out_anew(path, res):
    text = json.dumps(json.loads(path.read_text()), indent=2, sort_keys=True)
    path.write_bytes(text.replace("\n", "\r\n").encode("utf-8-sig"))
    assert_allclose(load_predictor(str(path)).predict(simulate()), res.predict(simulate()))


def save_again(path, spelling):
    """Rewrite a file as programs do that read every number in double precision."""

    def spelt(value):
        if isinstance(value, dict):
            members = (f"{json.dumps(key)}:{spelt(inner)}" for key, inner in value.items())
            return "{" + ",".join(members) + "}"
        if isinstance(value, list):
            return "[" + ",".join(map(spelt, value)) + "]"
        return spelling(float(value)) if type(value) in (int, float) else json.dumps(value)

    path.write_text(spelt(json.loads(path.read_text())))


def as_node_does(number):
    """Node writes 1.0 as 1 and -0.0 as 0, and pads the shortest digits of a large number."""
    return np.format_float_positional(number + 0.0, trim="-")


@pytest.mark.parametrize("spelling", [as_node_does, "{:.17g}".format], ids=["node", "jq"])
def test_a_file_may_be_saved_again_by_another_program(spelling, tmp_path):
    data = simulate()
    data["y"] = np.digitize(data["y"], [0, 1]).astype(float)
    data["id"] = pd.Categorical(2**60 + np.arange(len(data)) % 3)
    right = "id + I(a**2.0 + 1e-7 * b - 0.0) + I(c * 1.2345678901234567e20 / 1e21) + C(v // 1)"
    res, path = fit([f"y ~ {right}"], data, family="multinomial"), tmp_path / "model.json"
    res.export(path)
    content, text = file.read(path), path.read_text()

    save_again(path, spelling)
    assert path.read_text() != text.strip() and repr(file.read(path)) == repr(content)
    found = load_predictor(path).predict(data)
    pd.testing.assert_frame_equal(found, res.predict(data), rtol=1e-10)

    path.write_text(path.read_text().replace(str(2**60 + 1), str(2**60 + 3)))
    with pytest.raises(MamissError, match="contents have changed"):
        load_predictor(path)


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda p: p.stem)
def test_a_sample_that_was_saved_again_is_read_as_it_was(sample, tmp_path):
    path = tmp_path / "model.json"
    path.write_text(sample.read_text())
    save_again(path, as_node_does)
    assert repr(file.read(path)) == repr(file.read(sample))


def test_an_early_file_that_was_saved_again_and_damaged_is_refused(tmp_path):
    path = tmp_path / "model.json"
    path.write_text((Path(__file__).parent / "samples" / "1" / "imputed.json").read_text())
    save_again(path, as_node_does)
    path.write_text(path.read_text().replace('"width":1', '"width":2', 1))
    with pytest.raises(MamissError, match="contents have changed"):
        load_predictor(path)


def test_every_cut_and_every_changed_byte_is_caught(path):
    whole, rng = path.read_bytes().strip(), np.random.default_rng(0)
    for end in rng.integers(len(whole), size=40):
        path.write_bytes(whole[:end])
        with pytest.raises(MamissError, match="damaged|not a predictor"):
            load_predictor(path)
    digits = [i + 1 for i in range(len(whole) - 1) if whole[i : i + 2] in (b".1", b".2", b".5")]
    for i in digits:
        path.write_bytes(whole[:i] + b"9" + whole[i + 1 :])
        with pytest.raises(MamissError, match="contents have changed"):
            load_predictor(path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (b"", "damaged"),
        (b"\x80\x04pickled", "not a predictor"),
        (b"[1, 2]", "not a predictor"),
        (b"[" * 100_000, "not a predictor"),
        (b'{"format": "mamiss predictor"}', "no version"),
        (b'{"format": "mamiss predictor", "version": 1}', "damaged"),
        (b'{"format": "mamiss predictor", "version": 4, "other": 1}', "newer.*Upgrade mamiss"),
    ],
    ids=range(7),
)
def test_other_files_get_a_clear_error(text, message, path):
    path.write_bytes(text)
    with pytest.raises(MamissError, match=message):
        load_predictor(path)


def test_an_oversized_file_is_not_read(path, monkeypatch):
    os.truncate(path, file.MOST_BYTES + 1)
    monkeypatch.delattr(Path, "read_bytes")
    with pytest.raises(MamissError, match="too large"):
        load_predictor(path)


@pytest.mark.parametrize(
    "code",
    [
        "open('ran', 'w')",
        ["eval", "open('ran', 'w')"],
        ["column", "open('ran', 'w')"],
        ["__class__", ["column", "v"]],
        {"log": ["column", "v"]},
    ],
    ids=str,
)
def test_no_code_in_a_file_is_run(code, path, monkeypatch):
    monkeypatch.chdir(path.parent)
    rewrite(path, lambda content: content["factors"][0].update(code=code))
    with pytest.raises(MamissError, match="damaged"):
        load_predictor(path)
    assert not Path("ran").exists()


def members(value, trail=()):
    inner = (
        value.items()
        if isinstance(value, dict)
        else enumerate(value[:2])
        if isinstance(value, list)
        else ()
    )
    for key, own in inner:
        yield (*trail, key)
        yield from members(own, (*trail, key))


@pytest.mark.slow
@pytest.mark.parametrize(
    "sample", [p for p in SAMPLES if p.stem != "operations"], ids=lambda p: p.stem
)
@pytest.mark.filterwarnings("ignore")
def test_a_file_that_was_rewritten_wrongly_gives_only_our_own_errors(sample, tmp_path):
    path, text = tmp_path / "model.json", sample.read_text()
    rows, refused = pd.read_csv(sample.parent / "rows.csv"), 0
    trails = list(members(json.loads(text)["predictor"]))
    for number, trail in enumerate(trails):

        def change(content, trail=trail, wrong=(None, "x", [], -1, {})[number % 5]):
            for key in trail[:-1]:
                content = content[key]
            content[trail[-1]] = wrong

        path.write_text(text)
        rewrite(path, change)
        try:
            assert len(load_predictor(path).predict(rows)) == len(rows)
        except MamissError:
            refused += 1
    assert refused > len(trails) / 2


def test_a_write_that_fails_leaves_the_old_file(path, res, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        res.export(path)
    assert list(path.parent.iterdir()) == [path] and path.read_text() == "old"


def test_what_is_no_file_is_refused(res, tmp_path):
    with pytest.raises(MamissError, match="not a file"):
        res.export(tmp_path)
    with pytest.raises(FileNotFoundError, match="no folder"):
        res.export(tmp_path / "absent" / "model.json")
    with pytest.raises(MamissError, match="not a predictor"):
        load_predictor(tmp_path)
