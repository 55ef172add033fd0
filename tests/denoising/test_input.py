import numpy as np
import pytest

import pocs_fast as pf
from bench.data import noisy
from tests.support import camera

X = noisy(camera(8), 20)


def memory_mapped(x, folder):
    np.save(folder / "x.npy", x)
    return np.load(folder / "x.npy", mmap_mode="r")


FORMS = {
    "read-only": lambda x, _: np.broadcast_to(x, x.shape),
    "big-endian": lambda x, _: x.astype(">f4"),
    "Fortran": lambda x, _: np.asfortranarray(x),
    "strided": lambda x, _: np.repeat(x, 2, axis=1)[:, ::2],
    "reversed": lambda x, _: x[::-1].copy()[::-1],
    "unaligned": lambda x, _: np.frombuffer(b"." + x.tobytes(), x.dtype, offset=1).reshape(x.shape),
    "axes of length 1": lambda x, _: x[None, :, None, :, None],
    "memory-mapped": memory_mapped,
}


@pytest.mark.parametrize("form", FORMS)
def test_any_form_of_array_gives_the_same_result(form, tmp_path):
    x = FORMS[form](X, tmp_path)
    np.testing.assert_array_equal(pf.denoise(x), pf.denoise(X).reshape(x.shape), strict=True)


@pytest.mark.parametrize(
    ("given", "returned"),
    [
        ("?", "f4"),
        ("u1", "f4"),
        ("i2", "f4"),
        ("f2", "f4"),
        ("f4", "f4"),
        ("i4", "f8"),
        ("u8", "f8"),
        ("g", "f8"),
    ],
)
def test_dtypes_and_units(given, returned):
    x = X.clip(0, 255).round().astype(given)
    result = pf.denoise(x, noise="white")
    assert result.dtype == returned
    assert result.mean() == pytest.approx(x.mean(dtype=float), rel=0.02)


def test_lists_work():
    np.testing.assert_array_equal(pf.denoise(X.tolist()), pf.denoise(X.astype(float)))


@pytest.mark.parametrize("kind", ["input", "fresh", "strided", "overlapping"])
def test_out(kind):
    room = np.concatenate([X, X])
    x = room[:64]
    out = {"input": x, "fresh": np.empty_like(X), "strided": np.empty_like(X).T, "overlapping": room[9:73]}[
        kind
    ]
    assert pf.denoise(x, out=out) is out
    np.testing.assert_array_equal(out, pf.denoise(X))


@pytest.mark.parametrize(
    ("x", "options", "error", "words"),
    [
        ([1, 1, np.nan, 1, 1], {}, ValueError, "x holds NaN.*mask"),
        (np.array([1, np.inf], ">f2"), {}, ValueError, "x holds NaN"),
        ([], {}, ValueError, "x is empty"),
        ([[1, 2], [3]], {}, ValueError, "x must be a rectangular"),
        (["a"], {}, TypeError, "x must hold numbers"),
        (None, {}, TypeError, "x must hold numbers"),
        ([1j, 2], {"noise": "rician"}, ValueError, "x is complex"),
        (np.ones((2, 2, 2, 2)), {}, ValueError, "at most 3"),
        (X, {"alpha": 0}, ValueError, "alpha"),
        (X, {"alpha": "1"}, TypeError, "alpha"),
        (X, {"sigma": -1}, ValueError, "sigma"),
        (X, {"sigma": np.nan}, ValueError, "sigma"),
        (X, {"channel_axis": 2}, ValueError, "channel_axis"),
        (X, {"channel_axis": True}, TypeError, "channel_axis"),
        (X, {"spacing": [1]}, ValueError, "spacing"),
        (X, {"spacing": [1, 0]}, ValueError, "spacing"),
        (X, {"threads": 0}, ValueError, "threads"),
        (X, {"threads": 1.5}, TypeError, "threads"),
        (X, {"max_iter": 0}, ValueError, "max_iter"),
        (X, {"callback": 3}, TypeError, "callback"),
        (X, {"out": [1]}, TypeError, "out"),
        (X, {"out": np.empty(3, "f4")}, ValueError, "out has shape"),
        (X, {"out": np.empty(X.shape, "u1")}, TypeError, "out has dtype"),
        (X, {"out": np.broadcast_to(X, X.shape)}, ValueError, "out is read-only"),
    ],
)
def test_bad_input_names_its_cause(x, options, error, words):
    with pytest.raises(error, match=words):
        pf.denoise(x, **options)


def test_a_likely_colour_image_gets_a_warning_at_the_callers_line():
    with pytest.warns(UserWarning, match="channel_axis") as caught:
        pf.denoise(np.dstack([X, X, X]))
    assert caught[0].filename == __file__
