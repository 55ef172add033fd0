import inspect

import numpy as np
import pylops
import pyproximal
import pytest
import skimage.data
from pyproximal.optimization.primal import ADMM, ProximalGradient
from pyproximal.optimization.primaldual import PrimalDual
from skimage import img_as_float, restoration

import pocs_fast as pf
from bench.data import noisy
from pocs_fast.compat import denoise_tv_chambolle, proximal
from tests.kernels.test_variation import gradient, sizes
from tests.support import camera

IMAGE = noisy(camera(8), 20).clip(0, 255)


def test_the_signature_is_scikit_images():
    def parameters(function):
        return [(p.name, p.kind, p.default) for p in inspect.signature(function).parameters.values()]

    assert parameters(denoise_tv_chambolle) == parameters(restoration.denoise_tv_chambolle)


@pytest.mark.parametrize("kind", ["?", "u1", "i1", "u2", "i2", "i4", "i8", "u8", "f2", "f4", "f8", "g"])
def test_scaling_and_dtype_are_scikit_images(kind):
    x = np.array([[0, 1], [1, 0]], kind)
    if x.dtype.kind in "iu":
        x[0] = np.iinfo(kind).min, np.iinfo(kind).max
    ours, theirs = (
        denoise_tv_chambolle(x, 0.05),
        restoration.denoise_tv_chambolle(x, 0.05, eps=0, max_num_iter=500),
    )
    assert ours.dtype == theirs.dtype
    np.testing.assert_allclose(ours, theirs, atol=1e-4)


@pytest.mark.parametrize("shape", [(4096,), (64, 64), (16, 16, 16), (8, 8, 8, 8), (4, 4, 1, 4, 8, 8)])
@pytest.mark.parametrize(
    "options", [{"weight": 1e-3}, {"weight": 0.1}, {"weight": 1, "eps": 1e-7, "max_num_iter": 400}]
)
def test_the_objective_is_at_least_as_low(shape, options):
    x = IMAGE.astype(np.uint8).reshape(shape)

    def objective(w):
        return ((w - img_as_float(x)) ** 2).sum() / 2 + options["weight"] * sizes(gradient(w), True).sum()

    assert objective(denoise_tv_chambolle(x, **options)) <= objective(
        restoration.denoise_tv_chambolle(x, **options)
    )


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_channels_are_separate(axis):
    x = np.stack([IMAGE[:12, :14], IMAGE[30:42, 20:34]], axis) / 255
    theirs = restoration.denoise_tv_chambolle(x, 0.05, eps=0, max_num_iter=3000, channel_axis=axis)
    np.testing.assert_allclose(denoise_tv_chambolle(x, 0.05, channel_axis=axis), theirs, atol=2e-3)


@pytest.mark.parametrize("solver", ["gradient", "admm", "primal-dual"])
def test_costs_work_in_pyproximal(solver):
    x = IMAGE[:20, :24].astype(float)
    fit, tv, start = pyproximal.L2(b=x.ravel()), proximal(10 * pf.TV(), x.shape, tol=1e-7), np.zeros(x.size)
    found = {
        "gradient": lambda: ProximalGradient(fit, tv, start, tau=0.5, niter=40),
        "admm": lambda: ADMM(fit, tv, start, tau=1.0, niter=40)[0],
        "primal-dual": lambda: PrimalDual(fit, tv, pylops.Identity(x.size), start, 0.95, 0.95, niter=40),
    }[solver]()
    np.testing.assert_allclose(found.reshape(x.shape), pf.TV().prox(x, 10, tol=1e-9), atol=0.05)


@pytest.mark.parametrize("eps", [2e-4, 1e-5])
@pytest.mark.parametrize("noise", [0, 0.1])
def test_a_large_image_ends_no_higher_than_scikit_images(eps, noise, rng):
    x = rng.normal(skimage.data.camera()[::3, ::3] / 255, noise)

    def objective(w, weight):
        return np.square(w - x).sum() / 2 + weight * pf.TV(True)(w)

    for weight in (1e-4, 0.003, 0.01, 0.03, 0.06, 0.1, 0.2, 0.5, 3):
        ours = denoise_tv_chambolle(x, weight, eps)
        assert ours.dtype == x.dtype
        theirs = restoration.denoise_tv_chambolle(x, weight, eps)
        assert objective(ours, weight) <= objective(theirs, weight) * (1 + 1e-9)


@pytest.mark.parametrize("scene", ["points", "stripes"])
def test_a_noise_free_graphic_ends_no_higher_than_scikit_images(scene, rng):
    """There scikit-image stops far nearer the minimum than on a photograph."""
    x = 1.0 * (rng.random((200, 200)) < 0.002 if scene == "points" else np.indices((200, 200))[1] // 4 % 2)
    for weight in np.abs(np.diff(x)).mean() * np.array([0.1, 0.3, 1, 2, 8, 15, 30]):
        ours, theirs = (
            np.square(w - x).sum() / 2 + weight * pf.TV(True)(w)
            for w in (denoise_tv_chambolle(x, weight), restoration.denoise_tv_chambolle(x, weight))
        )
        assert ours <= theirs
