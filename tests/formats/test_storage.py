"""Saving and loading designs and results."""

import dataclasses
import json
import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pyoed
from pyoed import Design, InputError, InputTypeError, Result, Status, load, save
from pyoed.tables.opening import LIMITS

DATA = Path(__file__).parents[1] / "data"
DESIGN = Design({"feed": [0.1, 1 / 3], "=dose": 2}, [(0.5, "prey"), (0.1 * 3, "Räuber")])
RESULT = Result(
    DESIGN,
    Design(DESIGN.controls, [(0.5, "prey", 0.25)]),
    value=-np.inf,
    status=Status.STALLED,
    engine="embedded",
    criterion="tilt",
    seed=2**70,
    stderr=0.01,
    stages=pd.DataFrame({"start": [0, 1], "stage": ["relax", "nan"], "gain": [np.nan, 2.0], "chosen": [False, True]}),
    diagnostics={"effective_size": np.float64(12.5), "estimator": "inf", "draws": np.int64(3), "bounds": [0, np.inf]},
    versions={"pyoed": "0.1.0"},
)


def assert_same(found, expected):
    for field in dataclasses.fields(Result):
        if field.name != "stages":
            assert getattr(found, field.name) == getattr(expected, field.name)
    pd.testing.assert_frame_equal(found.stages, expected.stages, check_exact=True)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.json"


def test_version_1_files_load():
    assert load(DATA / "design-v1.json") == DESIGN
    assert_same(load(DATA / "result-v1.json"), RESULT)


@pytest.mark.parametrize("stages", [RESULT.stages, pd.DataFrame(), pd.DataFrame({"x": [None, "a", 1]})])
def test_a_result_survives_as_strict_json(path, stages):
    result = dataclasses.replace(RESULT, stages=stages)
    assert_same(found := load(save(result, path)), result)
    assert found.status is Status.STALLED
    assert json.loads(path.read_text(), parse_constant=pytest.fail)["version"] == 1


def test_random_designs_survive_to_the_bit(path):
    rng = np.random.default_rng(0)
    for count in range(20):
        values = rng.integers(2**64, size=30, dtype=np.uint64).view(float)
        sensors = rng.choice(["$float", "=a", "nan", "濃度"], count).tolist()
        schedule = {"time": rng.exponential(size=count), "sensor": sensors, "weight": rng.random(count)}
        design = Design({"z": values[np.isfinite(values)], "$float": [-0.0, 5e-324]}, schedule)
        found = load(save(design, path))
        assert found == design
        assert [each.tobytes() for each in found.controls.values()] == [e.tobytes() for e in design.controls.values()]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_again_by_an_editor(path, encoding):
    path.write_text(save(DESIGN, path).read_text(), encoding=encoding)
    assert load(path) == DESIGN


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: "", "damaged.*empty"),
        (lambda text: text[:200], "damaged.*line"),
        (lambda text: "time,sensor\n1,a\n", "not written by pyoed.save"),
        (lambda text: '{"a": 1}', "not written by pyoed.save"),
        (lambda text: '{"a":' * 100_000, "damaged"),
        (lambda text: text.replace('"version": 1', '"version": 4'), "version 4.*Upgrade"),
        (lambda text: text.replace('"seed"', '"sead"'), "'seed' is missing"),
        (lambda text: text.replace('"stderr"', '"seed"'), "repeats a key"),
        (lambda text: text.replace("0.01", "NaN"), "NaN is not JSON"),
        (lambda text: text.replace("0.25", "1.25"), "damaged.*weight"),
        (lambda text: text.replace("stalled", "fine"), "Unknown status"),
    ],
)
def test_damaged_foreign_and_newer_files(path, change, message):
    path.write_text(change(save(RESULT, path).read_text()))
    with pytest.raises(InputError, match=message):
        load(path)


def test_a_wrong_type_anywhere_is_reported(path):
    document = json.loads(save(dataclasses.replace(RESULT, diagnostics={}, versions={}), path).read_text())
    del document["pyoed"]

    def slots(node):
        for key in node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
            yield node, key
            yield from slots(node[key])

    for node, key in list(slots(document)):
        kept, node[key] = node[key], [None]
        path.write_text(json.dumps(document))
        with pytest.raises(InputError, match="damaged|not written by"):
            load(path)
        node[key] = kept


def test_a_pickle_is_not_loaded(path):
    path.write_bytes(pickle.dumps(DESIGN))
    with pytest.raises(InputError, match="not written by"):
        load(path)


def test_a_failed_save_loses_nothing(path, monkeypatch):
    before = save(DESIGN, path).read_bytes()
    with pytest.raises(InputTypeError, match=r"diagnostics\['model'\]"):
        save(dataclasses.replace(RESULT, diagnostics={"model": object()}), path)
    with pytest.raises(InputError, match="would not load again"):
        save(dataclasses.replace(RESULT, seed="0"), path)

    def full_disk(*arguments):
        raise OSError(28, "No space left on device")

    for step in ("fsync", "replace"):
        with monkeypatch.context() as patch, pytest.raises(InputError, match="No space left"):
            patch.setattr(os, step, full_disk)
            save(RESULT, path)
    assert path.read_bytes() == before and os.listdir(path.parent) == [path.name]


@pytest.mark.posix
def test_links_and_permissions_are_kept(path):
    save(RESULT, path).chmod(0o600)
    (link := path.with_name("link.json")).symlink_to(path)
    save(DESIGN, link)
    assert link.is_symlink() and load(path) == DESIGN and path.stat().st_mode & 0o777 == 0o600


def test_bad_arguments(path, monkeypatch):
    for target, message in [(path / "x.json", "does not exist"), (path.parent, "is a folder")]:
        for action in (load, lambda target: save(DESIGN, target)):
            with pytest.raises(InputError, match=message):
                action(target)
    with pytest.raises(InputTypeError, match="Design or a Result first"):
        save(path, DESIGN)
    save(DESIGN, path)
    monkeypatch.setitem(LIMITS, "bytes in a saved file", 10)
    with pytest.raises(InputError, match="past the limit"):
        load(path)


def test_files_of_version_2_open():
    result = load(DATA / "result-v2.json")
    schedule = [["a", 2, "y", 1], ["a", 4, "y", 1], ["a", 4, "y", 1]]
    assert result.design.schedule.to_numpy().tolist() == schedule and result.value == pytest.approx(7.879, abs=1e-3)
    assert result.design.controls["b"]["feed"].tolist() == [0.2] and result.stages["chosen"].all()
    doses = [pyoed.Dose("c", [1, 2], 1)]
    model = pyoed.Model(lambda t, x, u, p: [u.feed - p.k * x.c], {"c": 1}, ["k"], ["feed"], doses)
    problem = pyoed.Problem(
        *(model, {"k": 0.5}, {"y": pyoed.Sensor("c", 0.1)}, [1, 2, 4], 3, {"feed": pyoed.Control(0, 1, 2)}),
        experiments={"a": pyoed.Experiment(), "b": pyoed.Experiment({"feed": 0.2})},
    )
    assert pyoed.read_schedule(DATA / "protocol-v2.csv", problem).to_numpy().tolist() == schedule
