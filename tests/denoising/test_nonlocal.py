"""`refine="nonlocal"`, and blocks that span the planes of a volume."""

import json

import dask.array as da
import numpy as np
import pytest
import pywt
import skimage.data
from scipy.ndimage import gaussian_filter

import pocs_fast as pf
import pocs_fast.dask
from bench import noises
from bench.data import brain_crops, noisy, pictures
from bench.nonlocal_quality import psnr
from pocs_fast._stages import Wiener
from pocs_fast.denoising import _recipe
from pocs_fast.denoising._plan import recipe_of
from tests.support import balls, camera, needs_data

BRICK = skimage.data.brick()[:192, :192].astype(np.float32)
ASTRONAUT = skimage.data.astronaut()[:160, 150:310].astype(np.float32)
DOPPLER = 20 * pywt.data.demo_signal("Doppler", 4096)
SMOOTH_BALLS = gaussian_filter(balls(40), 1)
WAVE = BRICK * np.exp(1j * np.linspace(0, 3, len(BRICK)))
CASES = {
    "white": (BRICK, lambda rng, x: rng.normal(x, 20), {}),
    "colour": (ASTRONAUT, lambda rng, x: rng.normal(x, 20), {"channel_axis": -1}),
    "shot": (BRICK, lambda rng, x: 4.0 * rng.poisson(x / 4), {}),
    "uneven": (BRICK, lambda rng, x: noises.uneven(rng, x, 8, 30), {}),
    "streaks": (BRICK, lambda rng, x: noises.blurred(rng, x, 15, (0, 2)), {}),
    "signal": (DOPPLER, lambda rng, x: rng.normal(x, 1), {}),
    "volume": (SMOOTH_BALLS, lambda rng, x: rng.normal(x, 15), {}),
    "complex": (WAVE, lambda rng, x: rng.normal(x.real, 20) + 1j * rng.normal(x.imag, 20), {}),
}


def scores(clean, x, **options):
    return [pf.snr(clean, pf.denoise(x, refine=refine, **options)) for refine in (True, "nonlocal")]


@pytest.mark.parametrize("name", CASES)
def test_it_improves_on_the_sliding_blocks(name, rng):
    clean, add_noise, options = CASES[name]
    refined, ours = scores(clean, add_noise(rng, clean), **options)
    assert ours > refined + 0.25


def test_it_steps_back_where_a_few_photons_make_a_patch(rng):
    clean = camera(2)
    draws = [noises.photomultiplier(rng, 0.5 * clean / 255) * 255 / 100 for _ in range(4)]
    refined, ours = np.mean([scores(clean, x) for x in draws], axis=0)
    assert ours > refined - 0.1


def test_scale_and_offset_do_not_matter():
    x = noisy(BRICK[:96, :96].astype(float), 20)
    expected = pf.snr(BRICK[:96, :96], pf.denoise(x, refine="nonlocal"))
    for a, b in ((1e-6, 0), (1e6, -5e7), (1, 1e9)):
        found = (pf.denoise(a * x + b, refine="nonlocal") - b) / a
        assert pf.snr(BRICK[:96, :96], found) == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("shape", [(1,), (5,), (40,), (2, 2), (3, 50), (7, 7), (2, 9, 5), (3, 30, 30)])
def test_small_arrays_are_not_harmed(shape, rng):
    x = rng.normal(5, 1, shape)
    assert np.square(pf.denoise(x, sigma=1, refine="nonlocal") - 5).sum() <= np.square(x - 5).sum()
    np.testing.assert_array_equal(pf.denoise(np.ones(shape), refine="nonlocal"), 1)


def test_missing_samples_never_reach_the_result(rng):
    x, valid = noisy(BRICK[:96, :96], 20), rng.random((96, 96)) > 0.05
    results = [pf.denoise(np.where(valid, x, junk), mask=valid, refine="nonlocal") for junk in (np.nan, 1e9)]
    np.testing.assert_array_equal(*results)


@pytest.mark.parametrize(
    ("shape", "chunks"), [((24, 1500), (24, 431)), ((900, 20), (333, 20)), ((170, 9, 9), 77)]
)
def test_threads_blocks_and_chunks_give_the_same_bits(shape, chunks, rng, monkeypatch):
    x = 4.0 * rng.poisson(gaussian_filter(rng.random(shape), 2) ** 4 * 400)
    plan = pf.calibrate(x, refine="nonlocal")
    assert recipe_of(plan).stages[-2].blend_weight
    expected = plan.apply(x, threads=1)
    np.testing.assert_array_equal(
        pocs_fast.dask.denoise(da.from_array(x, chunks), plan=plan).compute(), expected
    )
    monkeypatch.setattr(_recipe, "_STAGED_BLOCK", 1)
    np.testing.assert_array_equal(plan.apply(x, threads=3), expected)


def test_plans_and_batches_take_it(tmp_path):
    x = noisy(BRICK[:64, :64], 20)
    expected, info = pf.denoise(x, refine="nonlocal", full_output=True)
    assert "refined non-locally" in repr(info.plan)
    info.plan.save(tmp_path / "plan.json")
    np.testing.assert_array_equal(pf.Plan.load(tmp_path / "plan.json").apply(x), expected)
    np.testing.assert_array_equal(next(iter(pf.denoise_batch([x], refine="nonlocal"))), expected)


@pytest.mark.parametrize(
    "damage",
    [
        {"members": 64},
        {"window": [1, 8, 8]},
        {"window": [2, 64, 64]},
        {"patch": [1, 12, 12]},
        {"step": [1, 7, 6]},
    ],
)
def test_a_search_beyond_the_kernels_limits_is_refused(damage, tmp_path):
    path = tmp_path / "plan.json"
    pf.calibrate(noisy(BRICK[:32, :32], 20), refine="nonlocal").save(path)
    fields = json.loads(path.read_text())
    next(stage for stage in fields["stages"] if "rounds" in stage)["rounds"][0]["search"].update(damage)
    path.write_text(json.dumps(fields))
    with pytest.raises(ValueError, match="must"):
        pf.Plan.load(path)


def test_an_unknown_refinement_is_refused():
    with pytest.raises(ValueError, match="True, False or 'nonlocal'"):
        pf.denoise(BRICK, refine="non-local")


def test_blocks_span_planes_unless_those_are_unrelated():
    def spans(clean):
        stages = recipe_of(pf.calibrate(noisy(clean, 15), sigma=15, refine=True)).stages
        return next(stage.cubes for stage in stages if isinstance(stage, Wiener))

    assert spans(SMOOTH_BALLS)
    assert not spans(camera().reshape(8, 64, 8, 64).swapaxes(1, 2).reshape(64, 64, 64)[::7])


@needs_data
def test_small_set12_images_pass_bm3d():
    images = list(pictures("set12").values())[:7]
    found = [psnr(x, pf.denoise(noisy(x, 25, seed), refine="nonlocal")) for seed, x in enumerate(images)]
    assert np.mean(found) > 29.9  # BM3D's published figures for these seven average 29.61


@needs_data
def test_a_brain_reaches_bm4d():
    clean = brain_crops()[0]
    refined, ours = (psnr(clean, pf.denoise(noisy(clean, 15), refine=r)) for r in (True, "nonlocal"))
    assert refined > 35.02  # slice by slice it is 34.02
    assert ours > 36.42  # bm4d's


@pytest.mark.parametrize("shape", [(3000,), (20, 40, 40)])
def test_photons_keep_their_light_in_any_chunks_and_in_a_file(shape, rng, tmp_path):
    x = rng.poisson(1 + 2 * (np.indices(shape).sum(axis=0) % 60 > 30)).astype(np.float32)
    plan = pf.calibrate(x, noise=pf.Noise(0, gain=1), refine="nonlocal", method="hyperplanes")
    result = plan.apply(x)
    assert result.sum() == pytest.approx(x.sum(), rel=1e-3)
    plan.save(path := tmp_path / "plan.json")
    assert '"format": 3' in path.read_text()
    chunks = da.from_array(x, [n // 2 + 1 for n in shape])
    np.testing.assert_array_equal(pf.dask.denoise(chunks, plan=pf.Plan.load(path)), result)
