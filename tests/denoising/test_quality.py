"""The paper's tables and the usual test sets, with no noise level given."""

import numpy as np
import pytest

import pocs_fast as pf
from bench.data import folder, noisy, picture, pictures, table
from tests.support import needs_data

pytestmark = needs_data


def table_3(sigma, **options):
    """(our SNR, the paper's) for each image."""
    rows = [row for row in table("3-images-gaussian.csv") if row["sigma"] == str(sigma)]
    for seed, row in enumerate(rows):
        clean = picture(folder("paper") / f"{row['image']}.png")
        yield pf.snr(clean, pf.denoise(noisy(clean, sigma, seed), **options)), float(row["pocs"])


@pytest.mark.parametrize(("sigma", "least"), [(30, 23.18), (50, 21.05)])
def test_table_3(sigma, least):
    assert np.mean([ours for ours, _ in table_3(sigma)]) >= least


# The mean SNR of scikit-image's isotropic TV with each weight tuned on the clean image.
@pytest.mark.parametrize(("sigma", "tuned"), [(5, 31.47), (15, 25.21), (25, 22.69), (50, 19.66)])
def test_set12_is_close_to_tuned_tv(sigma, tuned):
    images = pictures("set12").values()
    assert np.mean([pf.snr(x, pf.denoise(noisy(x, sigma))) for x in images]) >= tuned - 0.15


def test_table_3_with_filtered_variation():
    assert np.mean([ours for ours, _ in table_3(30, cost="fv")]) >= 23.45


def table_1(**options):
    """Our SNR less the paper's, for each row."""
    clean = picture(folder("paper") / "note.png")
    for row in table("1-note-gaussian.csv"):
        yield pf.snr(clean, pf.denoise(noisy(clean, int(row["sigma"])), **options)) - float(row["pocs"])


def test_table_1_with_the_exact_method():
    assert min(table_1(method="exact")) >= -0.2
