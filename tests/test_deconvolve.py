"""`deconvolve`, on blurs that SciPy made."""

import numpy as np
import pytest
import pywt
import skimage.data
from scipy import ndimage

import pocs_fast as pf
from bench import deconvolve_quality, noises
from bench.data import noisy, pictures
from bench.nonlocal_quality import psnr
from bench.problems import blurred, gaussian, levin_kernels
from tests.support import balls, camera, needs_data

SHAKE = np.pad(np.eye(9) * np.linspace(1, 3, 9), ((0, 2), (2, 0))) + np.eye(11)[5] * np.eye(11)[5][:, None]
CLEAN, SEEN = blurred(camera(4), SHAKE, 2)
BLOCKS = np.kron(np.random.default_rng(0).random((4, 4)), np.ones((16, 16)))


def gain(clean, y, psf, **options):
    return pf.snr(clean, pf.deconvolve(y, psf, **options)) - pf.snr(clean, y)


@pytest.mark.parametrize(
    ("clean", "psf", "sigma", "least"),
    [
        (camera(4), SHAKE, 2, 6),
        (camera(4), np.ones((6, 4)), 1, 4),
        (camera(4), gaussian(1.5), 0.01, 3),
        (camera(4), gaussian(0.5), 3, 1),
        (camera(4), np.ones((1, 1)), 15, 4),
        (pywt.data.demo_signal("Blocks", 2048), gaussian(4, 1), 0.05, 6),
        (balls(36), gaussian(1.2, 3), 3, 4),
    ],
)
def test_it_sharpens_and_finds_the_noise(clean, psf, sigma, least):
    clean, y = blurred(clean, psf, sigma)
    found, info = pf.deconvolve(y, psf, full_output=True)
    assert (found.shape, found.dtype) == (y.shape, y.dtype)
    assert pf.snr(clean, found) > pf.snr(clean, y) + least
    assert info.noise.sigma == pytest.approx(sigma, rel=0.15)
    assert found.mean() == pytest.approx(clean.mean(), rel=0.01)


def test_the_strength_is_near_the_best():
    gains = [gain(CLEAN, SEEN, SHAKE, alpha=alpha) for alpha in (1, 0.3, 0.6, 1.7, 3)]
    assert gains[0] > max(gains) - 0.5
    assert gains[0] > min(gains) + 1


def test_blocks_come_back():
    clean, y = blurred(BLOCKS, gaussian(2), 0.01)
    assert pf.snr(clean, pf.deconvolve(y, gaussian(2), "tv")) > 29.5
    assert pf.snr(clean, pf.deconvolve(y, gaussian(2))) > 26


def test_borders_do_not_ring():
    clean, y = blurred(skimage.data.brick()[:160, :160].astype(float), gaussian(1.5), 1)
    assert deconvolve_quality.border_excess(clean, pf.deconvolve(y, gaussian(1.5))) < 1.5


def test_refinements_improve_in_turn():
    plain, refined, grouped = (gain(CLEAN, SEEN, SHAKE, refine=r) for r in (False, True, "nonlocal"))
    assert plain + 0.4 < refined + 0.2 < grouped + 0.2


@pytest.mark.parametrize("axes", [1, 3])
def test_signals_and_volumes_are_refined(axes):
    sharp = (
        20 * pywt.data.demo_signal("Doppler", 4096) if axes == 1 else ndimage.gaussian_filter(balls(32), 1)
    )
    clean, y = blurred(sharp, psf := gaussian(1, axes), 1)
    assert gain(clean, y, psf, refine="nonlocal") > gain(clean, y, psf) + 0.3


def test_the_psfs_scale_and_padding_do_not_matter():
    expected = pf.deconvolve(SEEN, SHAKE)
    for psf in (1e4 * SHAKE, np.pad(SHAKE, 60), np.pad(SHAKE, (1, 0)), -SHAKE):
        assert pf.snr(expected, pf.deconvolve(SEEN, psf)) > 80


def test_the_centre_of_an_even_psf_is_past_its_middle():
    x = np.zeros(64)
    x[30:34] = 1
    for psf, shift in (([0, 0, 1, 0], 0), ([0, 1, 0, 0], 1), ([0, 0, 0, 1], -1)):
        np.testing.assert_allclose(pf.deconvolve(x, psf, sigma=1e-3), np.roll(x, shift), atol=0.01)


def test_a_psf_may_be_as_large_as_the_data():
    x, psf = np.zeros((2, 48, 48))
    x[20:26, 18:30] = 100
    psf[:] = (1 + np.square(np.indices(psf.shape) - 24).sum(axis=0) / 4) ** -1.5
    y = noisy(ndimage.convolve(x, psf / psf.sum(), mode="constant"), 0.1)
    assert gain(x, y, psf) > 10


def test_scale_and_offset_do_not_matter():
    expected = pf.deconvolve(SEEN.astype(float), SHAKE, bounds=(None, None))
    for a, b in ((1e-9, 0), (1e9, -1e12)):
        assert (
            pf.snr(expected, (pf.deconvolve(a * SEEN.astype(float) + b, SHAKE, bounds=(None, None)) - b) / a)
            > 60
        )


def test_shot_noise_is_found_and_used(rng):
    clean, y = blurred(noises.blocks(rng, 1, 1000, log=True), gaussian(1.5), 0)
    counts = rng.poisson(y).astype(np.uint16)
    found, info = pf.deconvolve(counts, gaussian(1.5), full_output=True)
    assert info.noise.deviation(np.full((9, 9), 400.0)) == pytest.approx(20, rel=0.15)
    assert found.min() >= 0
    assert pf.snr(clean, found) > pf.snr(clean, counts) + 3


def test_colours_are_better_together():
    planes = [
        blurred(c[::4, ::4], SHAKE, 5, i) for i, c in enumerate(skimage.data.astronaut().transpose(2, 0, 1))
    ]
    clean, y = np.array(planes).swapaxes(0, 1)
    together = pf.deconvolve(y, SHAKE, channel_axis=0)
    assert pf.snr(clean, together) > pf.snr(clean, np.array([pf.deconvolve(one, SHAKE) for one in y])) + 0.5
    np.testing.assert_array_equal(
        pf.deconvolve(y.transpose(1, 2, 0), SHAKE, channel_axis=-1), together.transpose(1, 2, 0)
    )


def test_missing_samples_are_not_seen(rng):
    valid = rng.random(SEEN.shape) > 0.1
    valid[40:46, 30:60] = False
    results = [pf.deconvolve(np.where(valid, SEEN, junk), SHAKE, mask=valid) for junk in (np.nan, -1e9)]
    np.testing.assert_array_equal(*results)
    assert pf.snr(CLEAN, results[0]) > pf.snr(CLEAN, SEEN) + 4


def test_bounds_hold():
    high = np.where(np.tri(*SEEN.shape), 150, np.inf)
    for refine in (False, True):
        found = pf.deconvolve(SEEN, SHAKE, bounds=(30, high), refine=refine)
        assert 30 <= found.min() < 30.001
        assert (found <= high).all()


@pytest.mark.parametrize("cost", ["tv", "fv", pf.TV(True) + 0.1 * pf.L1(), 7 * pf.TV(True)], ids=str)
def test_other_costs(cost):
    assert gain(CLEAN, SEEN, SHAKE, cost=cost) > 5


def test_threads_callback_and_out():
    y, seen = np.tile(SEEN, (2, 2)), []
    out = np.empty_like(y)
    assert pf.deconvolve(y, SHAKE, threads=3, out=out, callback=lambda _, x: seen.append(x.copy())) is out
    np.testing.assert_array_equal(out, pf.deconvolve(y, SHAKE, threads=1))
    np.testing.assert_array_equal(out, seen[-1])
    assert pf.deconvolve(y, SHAKE, callback=lambda i, _: i == 3, full_output=True)[1].iterations == 3
    with pytest.warns(pf.ConvergenceWarning, match="max_iter"):
        pf.deconvolve(y, SHAKE, max_iter=2)


@pytest.mark.parametrize("shape", [(1,), (2,), (9,), (1, 7), (3, 3), (40, 40), (2, 3, 4)])
@pytest.mark.parametrize("refine", [False, "nonlocal"])
def test_small_and_constant_arrays(shape, refine, rng):
    psf = np.ones((3,) * len(shape))
    np.testing.assert_allclose(pf.deconvolve(np.full(shape, 5.0), psf, refine=refine), 5)
    assert np.abs(pf.deconvolve(rng.normal(5, 1, shape), psf, sigma=1, refine=refine) - 5).max() < 3


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"psf": [[1, np.nan]]}, ValueError, "psf holds NaN"),
        ({"psf": [[1, -1]]}, ValueError, "sum of zero"),
        ({"psf": [[0, 0]]}, ValueError, "sum is zero"),
        ({"psf": [1, 1]}, ValueError, "1 axes but x has 2"),
        ({"x": np.ones((9, 9, 3))}, ValueError, "channel_axis"),
        ({"x": SEEN * np.nan}, ValueError, "mask"),
        ({"x": SEEN * 1j}, TypeError, "complex"),
        ({"bounds": (1, 0)}, ValueError, "bounds"),
        ({"noise": "rician"}, ValueError, "rician"),
        ({"cost": pf.TV(weights=[1, 1])}, ValueError, "one shape"),
    ],
)
def test_bad_input_names_its_cause(arguments, error, words):
    with pytest.raises(error, match=words):
        pf.deconvolve(**{"x": SEEN, "psf": SHAKE} | arguments)


@needs_data
@pytest.mark.parametrize(("sigma", "least"), [(2.55, 30.0), (7.65, 26.5)])
def test_camera_shake(sigma, least):
    scores = []
    for seed, (x, psf) in enumerate(zip(list(pictures("set12").values())[:7], levin_kernels(), strict=False)):
        clean, y = blurred(x, psf, sigma, seed)
        scores.append(psnr(clean, pf.deconvolve(y, psf)))
    assert np.mean(scores) > least


def test_a_flat_channel_or_component_does_not_hold_the_others_back(rng):
    alone = pf.snr(CLEAN, pf.deconvolve(SEEN, SHAKE))
    opaque, grey = (
        np.dstack([SEEN, 0 * SEEN + 255]),
        rng.normal(np.dstack([blurred(camera(4), SHAKE, 0)[1]] * 3), 2),
    )
    for x in (opaque, grey):
        assert pf.snr(CLEAN, pf.deconvolve(x, SHAKE, channel_axis=-1)[..., 0]) > alone - 0.3


@pytest.mark.parametrize("share", [1e-4, 0.01])
def test_a_few_missing_samples_do_not_upset_the_noise(share, rng):
    clean, y = blurred(200 * np.kron(rng.random((16, 16)), np.ones((8, 8))), psf := np.ones((5, 5)), 2)
    valid = np.ones(y.shape, bool)
    valid.flat[rng.choice(y.size, int(share * y.size))] = False
    assert gain(clean, y, psf, mask=valid) > gain(clean, y, psf) - 1
