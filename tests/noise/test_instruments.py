"""Real instruments, and known answers on a real photograph. They guided the training, as its validation."""

import json

import numpy as np
import pytest
from scipy import ndimage

import pocs_fast as pf
from bench.data import camera_pairs, folder, pictures
from bench.denoise_quality import psnr, tuned_tv
from bench.instrument_quality import INSTRUMENTS, Pair, scores
from pocs_fast.cli import main
from tests.support import needs_data

pytestmark = [needs_data, pytest.mark.filterwarnings("ignore:noise is hard to tell")]


@pytest.mark.parametrize("instrument", INSTRUMENTS)
def test_an_instrument_is_denoised_about_as_well_as_by_tuned_tv_in_any_pose(instrument):
    names, least = INSTRUMENTS[instrument]
    ours, tuned, moved = np.transpose([figures for _, *figures in scores(names)])
    assert ours.min() > 0
    assert (ours - tuned).min() >= -3
    assert moved.max() <= 0.2
    if least is not None:
        assert np.mean(ours - tuned) >= least
        assert np.mean(ours < tuned - 3) <= 0.1


@pytest.mark.parametrize(
    ("name", "least"), [("phone_41", 3), ("ccd_1", 14.8), ("ccd_2", 16.1), ("depth_1", 0.3), ("depth_2", 0.3)]
)
def test_hard_files(name, least):
    pair = Pair.load(name)
    assert pair.gain(pair.denoised()) >= least


@pytest.mark.parametrize(
    ("name", "most"), [("sar_1", 1.5), ("sar_2", 1.5), ("ultrasound_2", 1), ("asl_4", 1.5), ("afm_3", 0.5)]
)
def test_files_that_look_like_texture(name, most):
    pair = Pair.load(name)
    assert pair.gain(pair.denoised()) >= pair.gain(pair.tuned()) - most


@pytest.mark.parametrize("noise", [None, "white"])
@pytest.mark.parametrize("name", ["calcium_1", "calcium_4"])
def test_two_photon_frames(name, noise):
    pair = Pair.load(name)
    assert pair.gain(pf.denoise(pair.noisy, noise=noise)) >= 12


@pytest.mark.parametrize("cut", [0, 2, 5, slice(None)], ids=str)
def test_a_head_in_air_has_its_own_noise(cut):
    with np.load(folder("instruments") / "head_ct.npz") as file:
        x = file["hounsfield"][cut]
    result, info = pf.denoise(x, full_output=True)
    brain = ndimage.binary_erosion((x > 0) & (x < 80), np.ones((9, 9)), axes=(-2, -1))
    assert np.median(info.noise.deviation(x)[brain]) == pytest.approx(3.5, rel=0.4)
    assert np.std((x - result)[brain]) > 1.2


def test_a_crop_by_one_row_changes_little():
    for _, clean, x in camera_pairs("cc"):
        whole, cropped = pf.denoise(x, channel_axis=-1)[1:], pf.denoise(x[1:], channel_axis=-1)
        assert psnr(clean[1:], whole) == pytest.approx(psnr(clean[1:], cropped), abs=0.5)


@pytest.mark.parametrize("name", ["calcium_1", "sar_1", "afm_3", "ultrasound_2", "asl_4"])
def test_the_command_does_as_well_as_the_call(name, tmp_path):
    pair = Pair.load(name)
    np.save(source := tmp_path / "in.npy", pair.noisy)
    assert main(["denoise", str(source), "-o", str(target := tmp_path / "out.npy")]) == 0
    assert pair.gain(np.load(target)) > pair.gain(pair.denoised()) - 0.4


def test_a_skewed_sensors_sigma_is_a_measurement():
    noise = pf.estimate_noise(Pair.load("ccd_1").noisy)
    assert noise.sigma == pytest.approx(30, rel=0.1)
    assert noise.kurtosis > 1


def house():
    return list(pictures("set12").values())[1]


@pytest.mark.parametrize("kind", ["crosstalk", "blur"])
def test_faint_correlation_under_strong_noise(kind, rng):
    clean, e = house(), rng.normal(size=(256, 256))
    e, sigma = (
        (e + 0.2 * np.roll(e, 1, 1), 100) if kind == "crosstalk" else (ndimage.gaussian_filter(e, 0.45), 60)
    )
    x = clean + sigma * e / e.std()
    assert pf.snr(clean, pf.denoise(x)) > pf.snr(clean, tuned_tv(clean, x)) - 1


def test_a_few_counts_keep_their_light(rng):
    for x in (rng.poisson(house() / 1280).clip(0, 2), Pair.load("xray_2").noisy):
        assert pf.denoise(x).mean() == pytest.approx(x.mean(), rel=0.02)


@pytest.mark.parametrize("name", ["fmri_1", "fmri_2"])
def test_no_noise_is_offered_that_would_harm(name):
    assert "pf.Noise" not in str(pf.calibrate(Pair.load(name).noisy).noise)


def test_the_command_denoises_a_phones_photograph(tmp_path):
    from PIL import Image

    pair = Pair.load("phone_1")
    Image.fromarray(pair.noisy).save(source := tmp_path / "in.png")
    target, report = tmp_path / "out.png", tmp_path / "report.jsonl"
    assert main(["denoise", str(source), "-o", str(target), "--report", str(report)]) == 0
    assert pair.gain(pf.io.read(target).data) > 12
    assert "correlated" in json.loads(report.read_text())["noise"]
