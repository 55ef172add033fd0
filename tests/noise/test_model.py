"""The terms of the model: stated, estimated, and carried by a plan."""

import dataclasses
import pickle

import dask.array as da
import numpy as np
import pytest
import skimage.data
import zarr
from scipy import ndimage

import pocs_fast as pf
import pocs_fast.dask
from bench import noises
from bench.noise_cases import rms
from tests.support import camera

SHAPES = {1: (40000,), 2: (320, 320), 3: (48, 64, 64)}


def random_case(seed):
    """(clean, noisy, the deviation, the correlation), with each term drawn at random or left out."""
    rng = np.random.default_rng(seed)
    shape = SHAPES[int(rng.choice([1, 2, 2, 3]))]
    fields = {1: (80,), 2: (8, 8), 3: (3, 4, 4)}[len(shape)]
    clean = np.kron(rng.uniform(20, 200, fields), np.ones(np.floor_divide(shape, fields)))
    deviation = np.full(shape, rng.uniform(4, 10))
    if rng.random() < 0.5:
        deviation *= (clean / 100) ** rng.choice([-0.4, 0.5, 0.75, 1])
    if rng.random() < 0.5:
        axes = np.ix_(*(np.linspace(0, 1, n) for n in shape))
        wave = sum(np.cos(np.pi * (rng.uniform(0.7, 1.5) * axis + rng.random())) for axis in axes)
        deviation *= rng.uniform(2.5, 4) ** ((wave - wave.mean()) / np.ptp(wave))
    widths = rng.uniform(0.6, 1.1, len(shape)) * (rng.random() < 0.5)
    draw = noises.blurred(rng, np.zeros(shape), 1, widths)
    correlation = [np.mean(draw * np.roll(draw, 1, axis)) for axis in range(len(shape))]
    return clean, clean + deviation * draw, deviation, correlation


BOTH_IN_A_SIGNAL = pytest.mark.xfail(reason="a signal's level is missed beside a steep curve and a spectrum")


@pytest.mark.parametrize("seed", [*range(14), pytest.param(14, marks=BOTH_IN_A_SIGNAL), *range(15, 24)])
def test_random_curves_levels_and_spectra_are_recovered(seed):
    clean, x, deviation, correlation = random_case(seed)
    result, info = pf.denoise(x, full_output=True)
    assert np.quantile(np.abs(np.log(info.noise.deviation(x) / deviation)), 0.75) < 0.25
    assert (info.noise.correlation or [0] * x.ndim) == pytest.approx(correlation, abs=0.1)
    assert rms(clean, result) < 0.7 * rms(clean, x)
    assert result.mean() == pytest.approx(x.mean(), rel=1e-3)


def test_deviation_follows_the_stated_terms():
    x = np.repeat([[10.0, 50, 100, 400]], 9, axis=0).repeat(9, axis=1)
    centres = np.s_[4, 4::9]
    np.testing.assert_array_equal(pf.Noise(3).deviation(x), np.full(x.shape, 3))
    np.testing.assert_allclose(pf.Noise(10, gain=2, level=50).deviation(x)[centres] ** 2, [20, 100, 200, 800])
    rising, falling = (pf.Noise(2, curve=[(20, a), (80, b)]) for a, b in ((1, 4), (4, 1)))
    np.testing.assert_allclose(rising.deviation(x)[centres] ** 2, 4 * np.array([1, 2.5, 5, 20]))
    np.testing.assert_allclose(falling.deviation(x)[centres] ** 2, 4 * np.array([4, 2.5, 1, 1]))
    tilted = pf.Noise(2, profile=[[1, 3]], extent=x.shape).deviation(x)
    np.testing.assert_allclose(tilted, np.broadcast_to(np.linspace(2, 6, 36), x.shape), rtol=1e-6)


def test_deviation_finds_the_channel_axis():
    noise = pf.Noise.per_channel(map(pf.Noise, [1, 2, 3]))
    np.testing.assert_array_equal(noise.deviation(np.ones((5, 3, 4)))[0, :, 0], [1, 2, 3])
    np.testing.assert_array_equal(noise.deviation(np.ones((3, 5, 3)), channel_axis=0)[:, 0, 0], [1, 2, 3])
    with pytest.raises(ValueError, match="channel_axis"):
        noise.deviation(np.ones((3, 5, 3)))


def test_stated_tails_are_smoothed_longer_and_saved(rng, tmp_path):
    clean = noises.blocks(rng, 0, 50)
    x = clean + 20 * (rng.exponential(size=clean.shape) - 1)
    plan = pf.calibrate(x, noise=pf.Noise(20, kurtosis=6))
    assert rms(clean, plan.apply(x)) < 0.8 * rms(clean, pf.denoise(x, sigma=20))
    plan.save(tmp_path / "plan.json")
    assert str(pf.Plan.load(tmp_path / "plan.json").noise) == "sigma 20; heavy tails, of excess kurtosis 6"


def test_a_spectrum_gives_its_correlation_and_yields_to_another():
    frequencies = np.pi * (np.arange(64) + 0.5) / 64
    noise = pf.Noise(1, spectrum=1 / (1 - 1.2 * np.cos(frequencies) + 0.36))  # first-order autoregressive
    assert noise.correlation == pytest.approx((0.6,), abs=0.005)
    assert pickle.loads(pickle.dumps(noise)) == noise == dataclasses.replace(noise)
    assert hash(noise) == hash(dataclasses.replace(noise))
    assert dataclasses.replace(noise, correlation=(0.3,)) == pf.Noise(1, correlation=(0.3,))


@pytest.mark.parametrize("options", [{}, {"refine": True}, {"method": "exact"}, {"cost": "fv"}], ids=str)
def test_a_noise_map_is_followed(options, rng):
    clean = camera(4)
    sigma = np.where(np.arange(128) < 64, 30.0, 0.0) * np.ones((128, 1))
    x = rng.normal(clean, sigma)
    result, info = pf.denoise(x, sigma=sigma, full_output=True, **options)
    np.testing.assert_allclose(info.noise.deviation(x), sigma, rtol=1e-6)
    assert rms(clean[:, :60], result[:, :60]) < 16
    np.testing.assert_allclose(result[:, 80:], x[:, 80:], atol=0.05)


def test_a_noise_map_has_the_spatial_or_the_whole_shape(rng):
    sigma = np.linspace(2, 30, 64) * np.ones((50, 1))
    x = rng.normal(skimage.data.astronaut()[:400:8, ::8], sigma[..., None])
    expected = pf.denoise(x, sigma=sigma, channel_axis=-1)
    np.testing.assert_array_equal(pf.denoise(x, sigma=np.dstack([sigma] * 3), channel_axis=-1), expected)
    line = pf.calibrate(x[0, :, 0], sigma=sigma[0]).noise
    np.testing.assert_allclose(line.deviation(x[0, :, 0]), sigma[0], rtol=1e-6)
    for wrong, words in ((sigma.T, "sigma has shape"), (-sigma, "zero or more"), (sigma * np.nan, "NaN")):
        with pytest.raises(ValueError, match=words):
            pf.denoise(x, sigma=wrong, channel_axis=-1)


@pytest.fixture(scope="module")
def uneven():
    rng = np.random.default_rng(0)
    x = noises.uneven(rng, noises.blocks(rng, 0, 200)[:, :200], 5, 30)
    return x, pf.calibrate(x, refine=True)


@pytest.mark.parametrize("chunks", [(70, 64), (9, 200), (256, 31)])
def test_chunks_get_their_part_of_a_level(uneven, chunks):
    x, plan = uneven
    assert plan.noise.profile is not None
    for source in (da.from_array(x, chunks=chunks), zarr.array(x, chunks=chunks)):
        np.testing.assert_array_equal(pocs_fast.dask.denoise(source, plan=plan).compute(), plan.apply(x))


def test_another_extent_gets_the_lowest_level_and_a_warning(uneven):
    x, plan = uneven
    with pytest.warns(UserWarning, match="256×200 samples, but x has 100×100"):
        result = plan.apply(x[78:178, 50:150])
    assert rms(result, x[78:178, 50:150]) < rms(plan.apply(x), x)


def test_a_large_noise_map_is_saved_whole(rng, tmp_path):
    sigma = rng.uniform(1, 9, (70, 90))
    plan = pf.calibrate(x := rng.normal(0, sigma), sigma=sigma)
    plan.save(tmp_path / "plan.json")
    loaded = pf.Plan.load(tmp_path / "plan.json")
    assert loaded.noise == plan.noise
    np.testing.assert_array_equal(loaded.apply(x), plan.apply(x))


@pytest.mark.parametrize("uneven", [False, True])
@pytest.mark.parametrize("axes", [2, 3])
def test_rician_noise_loses_its_bias(axes, uneven, rng):
    radius = np.sqrt(sum(a**2 for a in np.ix_(*[np.linspace(-1, 1, 256 if axes == 2 else 56)] * axes)))
    clean = np.select([radius < 0.3, radius < 0.6, radius < 0.8], [100, 20, 60])
    sigma = noises.bump(clean.shape, 6, 16) if uneven else np.full(clean.shape, 10.0)
    x = noises.rician(rng, clean, sigma)
    result, info = pf.denoise(x, noise="rician", full_output=True)
    assert np.median(info.noise.deviation(x) / sigma) == pytest.approx(1, abs=0.1)
    assert "Rician" in str(info.noise)
    assert result[radius > 0.9].mean() < (0.5 if uneven else 0.3) * x[radius > 0.9].mean()
    assert x[(radius > 0.4) & (radius < 0.5)].mean() > 22
    assert result[(radius > 0.4) & (radius < 0.5)].mean() == pytest.approx(20, abs=2)
    assert pf.denoise(x).mean() == pytest.approx(x.mean(), rel=1e-3)
    with pytest.raises(ValueError, match="magnitudes"):
        pf.denoise(x - 50, noise="rician")


@pytest.mark.parametrize("options", [{}, {"refine": True}, {"method": "exact"}, {"cost": "fv"}], ids=str)
def test_complex_data_are_two_channels_of_one_noise(options, rng):
    clean = camera(4) * np.exp(1j * np.linspace(0, 4, 128))
    x = (rng.normal(clean.real, 20) + 1j * rng.normal(clean.imag, 20)).astype(np.complex64)
    result, info = pf.denoise(x, full_output=True, **options)
    assert result.dtype == np.complex64
    assert info.noise.sigma == pytest.approx(20, rel=0.05)
    assert pf.snr(clean, result) > pf.snr(clean, x) + 5
    np.testing.assert_array_equal(result.imag, info.plan.apply(x.imag))


def test_complex_data_with_a_mask_channels_and_chunks(rng):
    x = ndimage.gaussian_filter(rng.normal(0, 99, (60, 70, 2)), (4, 4, 0)) + rng.normal(
        0, 5, (60, 70, 2, 2)
    ) @ [1, 1j]
    valid = rng.random((60, 70)) < 0.9
    assert np.isfinite(pf.denoise(np.where(valid[..., None], x, np.nan), mask=valid, channel_axis=-1)).all()
    chunked = pocs_fast.dask.denoise(da.from_array(x, chunks=25), channel_axis=-1)
    np.testing.assert_array_equal(chunked.compute(), pf.denoise(x, channel_axis=-1))


@pytest.mark.parametrize(
    "options",
    [
        {"curve": [(2, 1), (1, 1)]},
        {"curve": [(1, -1)]},
        {"profile": [1, -1]},
        {"profile": [1, 2], "extent": (5, 5)},
        {"spectrum": [0, 0]},
        {"spectrum": [np.nan]},
        {"mixing": np.eye(2)},
        {"rician": 1},
        {"kurtosis": -1},
        {"kept": (1,)},
    ],
    ids=str,
)
def test_impossible_terms_are_refused(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        pf.Noise(1, **options)
