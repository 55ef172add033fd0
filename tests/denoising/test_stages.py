"""Every stage stays within its reach, leaves its input alone, and survives a plan file."""

import json

import numpy as np
import pytest

import pocs_fast as pf
from bench import noises
from pocs_fast._core.layout import Layout
from pocs_fast._stages import Fence, Run, Stage, Threshold, Unfence, Work
from pocs_fast.denoising import _recipe
from pocs_fast.denoising._plan import recipe_of
from pocs_fast.denoising._plan_file import _as_json

SHAPE = (2, 90, 100)
LAYOUT = Layout.of(SHAPE, 0)
X = np.random.default_rng(0).normal(100 * np.tri(*SHAPE[1:]) + 20, 10, SHAPE).clip(0)
NOISE = pf.Noise(
    10,
    gain=0.5,
    level=70,
    outliers=1e-3,
    clipped=(0, None),
    profile=noises.bump((3, 3), 1, 1.2),
    extent=SHAPE[1:],
)
PLANS = [
    pf.calibrate(X, channel_axis=0, noise=NOISE, **options)
    for options in ({"refine": "nonlocal"}, {"method": "exact"}, {"cost": "tgv"})
]
LIMITS = np.array([[5.0, 130], [0, 140]])
STAGES = {stage.kind: stage for plan in PLANS for stage in recipe_of(plan).stages} | {
    "threshold": Threshold(20),
    "fence": Fence(LIMITS),
    "unfence": Unfence(LIMITS),
}


def applied(stage, x):
    planar = LAYOUT.planar(x)[:, None].copy()
    planar.flags.writeable = False
    work = stage.apply(Work.of(planar, LAYOUT), Run(1))
    return np.stack([part for part in (work.estimate, work.level, work.noise_map) if part is not None])


def test_every_kind_is_covered():
    assert set(STAGES) >= set(Stage.kinds) - {"fill"}


@pytest.mark.parametrize("kind", STAGES)
def test_a_change_spreads_no_further_than_the_reach(kind):
    stage, changed = STAGES[kind], X.copy()
    changed[:, 45, 50] += 30
    rows, columns = np.nonzero((applied(stage, changed) != applied(stage, X)).any(axis=(0, 1, 2, 3)))
    _, down, along = stage.reach(LAYOUT) or SHAPE
    assert np.abs(rows - 45).max(initial=0) <= down
    assert np.abs(columns - 50).max(initial=0) <= along


@pytest.mark.parametrize("kind", STAGES)
def test_json_gives_the_same_stage(kind):
    stage = STAGES[kind]
    again = type(stage).from_fields(json.loads(json.dumps(stage.to_fields(), default=_as_json)), 2)
    np.testing.assert_array_equal(applied(again, X), applied(stage, X))


def test_every_damaged_field_of_a_stage_is_refused(tmp_path):
    path = tmp_path / "plan.json"
    PLANS[0].save(path)
    fields = json.loads(path.read_text())
    for index, stage in enumerate(fields["stages"]):
        damaged = [stage | {name: junk} for name in stage for junk in ("x", [[-1]], {"a": 1}, float("nan"))]
        needed = set(stage) - {"balance"}  # format 2 has none
        for one in damaged + [{k: v for k, v in stage.items() if k != name} for name in needed]:
            stages = [*fields["stages"][:index], one, *fields["stages"][index + 1 :]]
            path.write_text(json.dumps(fields | {"stages": stages}))
            with pytest.raises(ValueError, match="is not a usable plan"):
                pf.Plan.load(path)


@pytest.mark.parametrize("options", [{"refine": True}, {"cost": "fv"}])
def test_blocks_on_several_threads_give_the_whole_arrays_bits(options, rng, monkeypatch):
    x = 3.0 * rng.poisson(np.kron(30 * rng.random((9, 7)), np.ones((83, 61))))
    plan = pf.calibrate(x, **options)
    expected = plan.apply(x, threads=1)
    for name, value in {"_STAGED_BLOCK": 1 << 17, "_CACHED_BLOCK": 90_001, "_MOST_REPEATED": 99}.items():
        monkeypatch.setattr(_recipe, name, value)
    np.testing.assert_array_equal(plan.apply(x, threads=3), expected)


@pytest.mark.parametrize("alpha", [0.6, 1, 1.7])
def test_strides_survive_blocks_callbacks_and_files(alpha, rng, monkeypatch, tmp_path):
    x = rng.normal(np.kron(rng.random((3, 3)), np.ones((150, 150))), 1)
    expected, info = pf.denoise(x, alpha=alpha, full_output=True)
    assert max(*recipe_of(info.plan).smoothing.strides[0]) == 3
    np.testing.assert_array_equal(pf.denoise(x, alpha=alpha, callback=lambda *_: None), expected)
    info.plan.save(tmp_path / "plan.json")
    monkeypatch.setattr(_recipe, "_BLOCK", 1 << 16)
    np.testing.assert_array_equal(pf.Plan.load(tmp_path / "plan.json").apply(x), expected)
    assert expected.sum() == pytest.approx(x.sum())


@pytest.mark.parametrize(
    ("shape", "strides"),
    [((9, 9), junk) for junk in ("x", [[4, 1]], [[0, 1]], [[2]], [[1, 2], [1, 2]], [[1.5, 1]])]
    + [((9, 9, 9), [[1, 2]])],
)
def test_strides_that_do_not_fit_are_refused(shape, strides, rng, tmp_path):
    pf.calibrate(rng.random(shape), sigma=1).save(path := tmp_path / "plan.json")
    fields = json.loads(path.read_text())
    fields["stages"][0] |= {"strengths": [[0.1, 0.1]], "strides": strides}
    path.write_text(json.dumps(fields))
    with pytest.raises(ValueError, match=r"not a usable plan.*strides"):
        pf.Plan.load(path)
