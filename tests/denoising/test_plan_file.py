import json
from pathlib import Path

import numpy as np
import pytest

import pocs_fast as pf
from tests.costs.zoo import Hinge
from tests.support import hard_cases

STORED = Path(__file__).parents[1] / "stored"
X = hard_cases()["white"][0][:40, :50]
CASES = hard_cases() | {
    "exact": (X, {"method": "exact"}),
    "weights": (X, {"cost": pf.TV(True, weights=[np.ones((39, 50)), 0.5], spacing=(1, 2))}),
    "sum": (X, {"cost": pf.FilteredVariation([[1, -2, 1]]) + 0.1 * pf.L1("dct") + 0.01 * pf.SquaredError(X)}),
    "joint": (np.stack([X, X[::-1]]), {"cost": pf.TV(True, channel_axis=0)}),
    "constant": (np.ones((1, 9)), {}),
}


@pytest.mark.parametrize("name", CASES)
def test_a_saved_plan_gives_the_same_bits(name, tmp_path):
    x, options = CASES[name]
    plan = pf.calibrate(x, **options)
    plan.save(tmp_path / "plan.json")
    loaded = pf.Plan.load(str(tmp_path / "plan.json"))
    assert loaded.noise == plan.noise
    np.testing.assert_array_equal(loaded.apply(x), plan.apply(x))


def test_a_plan_of_format_1_still_gives_its_result():
    with np.load(STORED / "plan_1_result.npz") as stored:
        np.testing.assert_allclose(
            pf.Plan.load(STORED / "plan_1.json").apply(stored["x"]), stored["result"], atol=1e-3
        )


@pytest.mark.parametrize(
    "path", sorted(STORED.glob("plans_*/*.json")), ids=lambda path: f"{path.parent.name} {path.stem}"
)
def test_every_kind_of_released_plan_smooths_as_it_did(path, tmp_path):
    """Each folder's plans and their results were stored by the release that wrote its format."""
    plan = pf.Plan.load(path)
    plan.save(tmp_path / "again.json")
    with np.load(path.with_name("results.npz")) as stored:
        x, expected = stored[f"{path.stem} input"], stored[path.stem]
    for opened in (plan, pf.Plan.load(tmp_path / "again.json")):
        np.testing.assert_allclose(opened.apply(x), expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_plan_saved_again_by_an_editor_opens(encoding, tmp_path):
    (tmp_path / "plan.json").write_text((STORED / "plan_1.json").read_text(), encoding, newline="\r\n")
    assert repr(pf.Plan.load(tmp_path / "plan.json")) == repr(pf.Plan.load(STORED / "plan_1.json"))


def test_a_damaged_plan_is_refused(tmp_path):
    fields, path = json.loads((STORED / "plan_1.json").read_text()), tmp_path / "plan.json"
    texts = ["", "[]", "[" * 100_000, json.dumps(fields)[:-9]]
    texts += [
        json.dumps(fields | {name: junk}) for name in fields for junk in ("x", [[-1]], {"a": 1}, float("nan"))
    ]
    texts += [json.dumps({k: v for k, v in fields.items() if k != name}) for name in fields]
    for text in texts:
        path.write_text(text)
        with pytest.raises(ValueError, match=r"plan\.json is not a usable plan"):
            pf.Plan.load(path)
    path.write_text(json.dumps(fields | {"format": 4}))
    with pytest.raises(ValueError, match=r"format 4.*upgrade"):
        pf.Plan.load(path)


def test_a_plan_that_cannot_be_saved_leaves_the_old_file(tmp_path):
    (tmp_path / "plan.json").write_text("old")
    with pytest.raises(TypeError, match="pickle"):
        pf.calibrate(X, Hinge()).save(tmp_path / "plan.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
