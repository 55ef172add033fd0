import pickle

import numpy as np
import pytest

import pocs_fast as pf
from pocs_fast.sensing._block_sensing import gaussian_rows

MASK = np.random.default_rng(0).random((6, 7)) < 0.5
MASK[0, 0] = MASK[3, 3] = True
PINNED = [
    [-0.4136104314215, 0.7334434170748, 0.1592005255263, 0.5154050423125],
    [-0.8253419524127, -0.3698984723246, -0.4265773468769, -0.0041891396427],
]
OPERATORS = [
    pf.BlockSensing((8, 12), 4),
    pf.BlockSensing((11, 9), 4, 0.5, seed=3),
    pf.BlockSensing((3, 5), 32, 1.0),
    pf.BlockSensing(37, 8, 0.01),
    pf.BlockSensing((5, 4, 3), 3),
    pf.FourierSensing(MASK),
    pf.FourierSensing(MASK.astype(int), centred=False),
]


@pytest.mark.parametrize("operator", OPERATORS, ids=str)
def test_adjoint_orthonormal_rows_and_pickling(operator):
    rows, columns = operator.shape
    matrix = operator @ np.eye(columns)
    np.testing.assert_allclose(operator.H @ np.eye(rows), matrix.conj().T, atol=1e-14)
    np.testing.assert_allclose(matrix @ matrix.conj().T, np.eye(rows), atol=1e-13)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(operator)) @ np.eye(columns), matrix)
    x = np.arange(columns) * (1 + 2j)
    np.testing.assert_allclose(operator @ x, matrix @ x, atol=1e-11)
    assert (operator @ np.ones(columns, np.uint8)).real.dtype == np.float32


def test_blocks_are_measured_separately_at_the_rate():
    operator, x = pf.BlockSensing((70, 50), 32, 0.3), np.zeros((70, 50))
    x[40, 3] = 1
    np.testing.assert_array_equal(np.flatnonzero(operator @ x.ravel()), np.arange(307, 614))
    assert operator.shape[0] == pytest.approx(0.3 * x.size, abs=3)


def test_a_seed_always_gives_this_matrix():
    np.testing.assert_allclose(gaussian_rows((2, 2), 0.5, 7), PINNED, atol=1e-12)
    assert not np.allclose(gaussian_rows((2, 2), 0.5, 8), PINNED)


def test_the_fourier_mask_is_centred(rng):
    x = rng.standard_normal(MASK.shape)
    spectrum = np.fft.fft2(x, norm="ortho")
    np.testing.assert_allclose(pf.FourierSensing(MASK) @ x.ravel(), np.fft.fftshift(spectrum)[MASK])
    np.testing.assert_allclose(pf.FourierSensing(MASK, centred=False) @ x.ravel(), spectrum[MASK])
    with pytest.warns(UserWarning, match="centred=True"):
        pf.FourierSensing(np.arange(64).reshape(8, 8) < 2)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: pf.BlockSensing((8, 8), rate=30), "rate"),
        (lambda: pf.BlockSensing((8, 8), rate=0), "rate"),
        (lambda: pf.BlockSensing((8, 0)), "shape"),
        (lambda: pf.BlockSensing((8, 8), 0), "block"),
        (lambda: pf.BlockSensing((999, 999), 999), "block=999"),
        (lambda: pf.BlockSensing((8, 8), seed=-1), "seed"),
        (lambda: pf.FourierSensing(np.zeros((4, 4))), "mask"),
        (lambda: pf.FourierSensing([0.5, 1]), "mask"),
    ],
)
def test_bad_input_names_its_cause(call, words):
    with pytest.raises(ValueError, match=words):
        call()
