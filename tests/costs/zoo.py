"""One of every kind of cost, each with an independent twin written for CVXPY."""

import itertools
import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pylops
import pywt
import scipy.fft
import scipy.signal

import pocs_fast as pf


def matrix(function, shape):
    """The matrix of a linear function of arrays."""
    return np.array([np.ravel(function(unit.reshape(shape))) for unit in np.eye(np.prod(shape))]).T


def tv_twin(shape, isotropic=False, weights=None, spacing=None, channel_axis=None):
    channel = None if channel_axis is None else channel_axis % len(shape)
    rows = []
    for i, axis in enumerate(a for a in range(len(shape)) if a != channel):

        def difference(x, i=i, axis=axis):
            d = np.diff(x, axis=axis) / (1 if spacing is None else spacing[i])
            if weights is not None:
                w = np.array(weights[i], ndmin=len(shape) - (channel is not None))
                d = d * (np.expand_dims(w, channel) if w.ndim < d.ndim else w)
            d = np.pad(d, [(0, a == axis) for a in range(len(shape))])
            return d if channel is None else np.moveaxis(d, channel, 0)

        rows += np.split(matrix(difference, shape), 1 if channel is None else shape[channel])
    if isotropic:
        return lambda w: cp.sum(cp.norm(cp.abs(cp.vstack([d @ w for d in rows])), 2, axis=0))
    return lambda w: cp.sum(cp.abs(np.vstack(rows) @ w))


def filter_twin(shape, filters):
    rows = [matrix(lambda x, h=h: scipy.signal.convolve(x, h, "valid", "direct"), shape) for h in filters]
    return lambda w: cp.sum(cp.abs(np.vstack(rows) @ w))


def dct_filters(side, axes):
    units = np.eye(side**axes)[1:].reshape(-1, *[side] * axes)
    return list(scipy.fft.idctn(units, axes=range(1, axes + 1), norm="ortho"))


def l1_twin(rows=None):
    return lambda w: cp.sum(cp.abs(w if rows is None else rows @ w))


def trend_twin(n, order, t=None):
    t, rows = np.arange(n) if t is None else t, np.diff(np.eye(n), axis=0)
    for k in range(1, order + 1):
        rows = np.diff(rows * k / (t[k:] - t[:-k])[:, None], axis=0)
    return l1_twin(rows)


def tgv_twin(shape, ratio=2.0, spacing=None, channel_axis=None):
    channel = None if channel_axis is None else channel_axis % len(shape)
    space = [a for a in range(len(shape)) if a != channel]
    steps, size = dict(zip(space, spacing or [1] * len(space), strict=True)), int(np.prod(shape))

    def forward(x, a):
        return np.pad(np.diff(x, axis=a), [(0, b == a) for b in range(x.ndim)]) / steps[a]

    def only(x, a, start):  # zero at the last index along a, and before `start`
        at = np.indices(shape)[a]
        return x * ((start <= at) & (at < shape[a] - 1))

    def norm(terms):
        places = np.arange(size).reshape(shape)
        each = [places] if channel is None else np.moveaxis(places, channel, 0)
        return cp.sum(cp.norm(cp.abs(cp.vstack([t[at.ravel()] for t in terms for at in each])), 2, axis=0))

    def expression(w):
        p = {a: cp.Variable(size, complex=w.is_complex()) for a in space}
        first = [matrix(lambda x, a=a: forward(x, a), shape) @ w for a in space]
        first = [
            d - matrix(lambda x, a=a: only(x, a, 0), shape) @ p[a] for d, a in zip(first, space, strict=True)
        ]
        second = [
            matrix(lambda x, a=a: only(np.roll(forward(x, a), 1, a), a, 1), shape) @ p[a] for a in space
        ]
        for a, b in itertools.combinations(space, 2):
            across = [
                matrix(lambda x, i=i, j=j: only(forward(x, j), i, 0), shape) @ p[i]
                for i, j in ((a, b), (b, a))
            ]
            second.append(sum(across) / np.sqrt(2))
        return norm(first) + ratio * norm(second)

    def twin(w):
        if not w.is_constant():
            return expression(w)
        return cp.Constant(solve_tightly(cp.Problem(cp.Minimize(expression(w))), 1e-11))

    return twin


def entropy_twin(w):
    if w.is_constant():
        u = np.abs(w.value) + 1 / np.e
        return cp.Constant((u * np.log(u) + 1 / np.e).sum())
    # The cost rises with |w|, so the minimum over u >= |w| is at |w|.
    u = cp.Variable(w.shape)
    return cp.sum(1 / np.e - cp.entr(u + 1 / np.e)), [u >= cp.abs(w)]


class Peak(pf.Cost):
    """A user's cost with no prox."""

    def __call__(self, x):
        return np.abs(x).max()

    def subgradient(self, x):
        return np.sign(x) * (np.arange(x.size) == np.abs(x).argmax()).reshape(x.shape)


class Hinge(pf.Cost):
    """A user's cost with a prox."""

    def __call__(self, x):
        return np.maximum(x, 0).sum()

    def subgradient(self, x):
        return x > 0

    def prox(self, x, weight):
        return x - np.clip(x, 0, weight)


class Case(NamedTuple):
    cost: pf.Cost
    shape: tuple
    twin: object
    complex: bool = False

    def data(self, seed=0, dtype=np.float64):
        parts = np.random.default_rng(seed).standard_normal((2, *self.shape)).cumsum(-1)
        return (
            (parts[0] + 1j * parts[1]).astype(np.result_type(dtype, 1j))
            if self.complex
            else parts[0].astype(dtype)
        )

    def value(self, x):
        return float(self.twin(cp.Constant(np.ravel(x).astype(np.result_type(x, np.float64)))).value)

    def optimum(self, pose):
        """Solve the problem that `pose(w, cost of w)` gives as (objective, constraints)."""
        w = cp.Variable(int(np.prod(self.shape)), complex=self.complex)
        cost = self.twin(w)
        cost, needed = cost if isinstance(cost, tuple) else (cost, [])
        objective, constraints = pose(w, cost)
        problem = cp.Problem(cp.Minimize(objective), constraints + needed)
        solve_tightly(problem, 1e-9)
        return w.value.reshape(self.shape), problem.value


def solve_tightly(problem, tol):
    """Clarabel sometimes breaks down just short of a tight tolerance, and then gets a looser one."""
    with warnings.catch_warnings(action="ignore"):
        try:
            return problem.solve(cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
        except cp.SolverError:
            return problem.solve(
                cp.CLARABEL, tol_gap_abs=100 * tol, tol_gap_rel=100 * tol, tol_feas=100 * tol
            )


def tv(shape, complex=False, **options):
    return Case(pf.TV(**options), shape, tv_twin(shape, **options), complex)


def tgv(shape, complex=False, **options):
    return Case(pf.TGV(**options), shape, tgv_twin(shape, **options), complex)


RNG = np.random.default_rng(5)
EDGES = [RNG.random((4, 6)), RNG.random((5, 5)) * (RNG.random((5, 5)) > 0.2)]
BANK = [RNG.standard_normal((2, 3)), RNG.standard_normal((1, 4))]
LINE_BANK = [[1, -1], [1, 2, 0, -1]]
V = RNG.standard_normal((5, 6))
WAVELET = pylops.signalprocessing.DWT(16, wavelet="db2", level=2)
DCT = matrix(lambda x: scipy.fft.dctn(x, norm="ortho"), (5, 6))
FOURIER = scipy.fft.fft(np.eye(12), norm="ortho")
PLANE, BLOCKS = tv_twin((5, 6)), filter_twin((5, 6), dct_filters(3, 2))
# The stored fixtures depend on the draws from RNG, so later cases have their own.
OTHER = np.random.default_rng(6)
TIMES, FACTORS = np.cumsum(OTHER.uniform(0.2, 3, 30)), OTHER.random((5, 6)) * (OTHER.random((5, 6)) > 0.1)
FRAME = 2 * np.linalg.qr(OTHER.standard_normal((30, 12)))[0]
SYMLETS = matrix(lambda x: pywt.coeffs_to_array(pywt.wavedecn(x, "sym2", "periodization"))[0], (8, 12))


def groups_twin(rows, shape, axis, weights=1):
    return lambda w: cp.sum(
        cp.multiply(weights, cp.norm(cp.abs(cp.reshape(rows @ w, shape, "C")), 2, axis=axis))
    )


#: The kinds that the first release did not have.
LATER = {
    **{f"trend {k}": Case(pf.TrendFilter(k), (30,), trend_twin(30, k)) for k in (0, 2)},
    **{
        f"trend {k} uneven": Case(pf.TrendFilter(k, positions=TIMES), (30,), trend_twin(30, k, TIMES))
        for k in (1, 3)
    },
    "trend complex": Case(pf.TrendFilter(), (12,), trend_twin(12, 1), True),
    "l1 weighted": Case(pf.L1(weights=FACTORS), (5, 6), l1_twin(np.diag(FACTORS.ravel()))),
    "l1 groups": Case(
        pf.L1(weights=FACTORS[0], group_axis=0), (5, 6), groups_twin(np.eye(30), (5, 6), 0, FACTORS[0]), True
    ),
    "l1 dct groups": Case(
        pf.L1("dct", group_axis=1),
        (5, 6),
        groups_twin(matrix(lambda x: scipy.fft.dct(x, axis=0, norm="ortho"), (5, 6)), (5, 6), 1),
    ),
    "l1 named wavelet": Case(pf.L1("sym2"), (8, 12), l1_twin(SYMLETS)),
    "l1 frame": Case(pf.L1(FRAME), (3, 4), l1_twin(FRAME)),
    "l1 scaled basis": Case(pf.L1(3 * DCT), (5, 6), l1_twin(3 * DCT)),
}
#: Their values are found by iteration.
TGVS = {
    "tgv 1-D": tgv((20,)),
    "tgv 2-D": tgv((5, 6)),
    "tgv 2-D spaced": tgv((5, 6), ratio=0.5, spacing=[2, 0.7]),
    "tgv 3-D": tgv((3, 3, 4), ratio=1, spacing=[3, 1, 1]),
    "tgv colour": tgv((4, 2, 4), ratio=1, channel_axis=1),
    "tgv complex": tgv((4, 4), True, ratio=0.7),
}
CASES = {
    "tv 1-D": tv((30,)),
    "tv 1-D weighted": tv((30,), weights=[RNG.random(29)], spacing=[0.5]),
    "tv 1-D channels": tv((12, 3), channel_axis=1, weights=[RNG.random((11, 3))]),
    "tv 1-D complex": tv((20,), complex=True),
    "tv 2-D": tv((5, 6)),
    "tv 2-D isotropic": tv((5, 6), isotropic=True),
    "tv 2-D weighted": tv((5, 6), weights=EDGES),
    "tv 2-D weighted isotropic": tv((5, 6), weights=EDGES, isotropic=True, spacing=[2, 1]),
    "tv 2-D complex": tv((5, 6), complex=True, weights=EDGES),
    "tv 2-D complex isotropic": tv((4, 5), complex=True, isotropic=True),
    "tv channels": tv((4, 2, 5), channel_axis=1),
    "tv colour": tv((5, 6, 3), isotropic=True, channel_axis=-1, weights=EDGES),
    "tv 3-D": tv((3, 4, 5), spacing=[3, 1, 0.5]),
    "tv 3-D isotropic": tv((3, 4, 5), isotropic=True, spacing=[3, 1, 0.5]),
    "tv 4-D": tv((2, 3, 2, 3), spacing=[3, 1, 0.5, 1], weights=[0.5, 1, 2, RNG.random((2, 3, 2, 2))]),
    "tv 4-D complex colour": tv((2, 2, 2, 2, 2), complex=True, isotropic=True, channel_axis=1),
    "fv 1-D": Case(pf.FilteredVariation(), (30,), filter_twin((30,), [[1, -2, 1]])),
    "fv 1-D bank": Case(pf.FilteredVariation(LINE_BANK), (30,), filter_twin((30,), LINE_BANK)),
    "fv 1-D long": Case(pf.FilteredVariation(), (50,), filter_twin((50,), [[1, -2, 1]])),
    "fv 1-D long bank": Case(pf.FilteredVariation(LINE_BANK), (50,), filter_twin((50,), LINE_BANK)),
    "fv 2-D": Case(pf.FilteredVariation(), (5, 6), BLOCKS),
    "fv 2-D bank": Case(pf.FilteredVariation(BANK), (5, 6), filter_twin((5, 6), BANK)),
    "fv along each axis": Case(pf.FilteredVariation([[1, -1]]), (5, 6), PLANE),
    "fv complex": Case(pf.FilteredVariation(), (5, 6), BLOCKS, True),
    "fv 3-D": Case(pf.FilteredVariation(), (3, 3, 4), filter_twin((3, 3, 4), dct_filters(2, 3))),
    "l1": Case(pf.L1(), (5, 6), l1_twin()),
    "l1 complex": Case(pf.L1(), (20,), l1_twin(), True),
    "l1 dct": Case(pf.L1("dct"), (5, 6), l1_twin(DCT)),
    "l1 dct complex": Case(pf.L1("dct"), (5, 6), l1_twin(DCT), True),
    "l1 wavelet": Case(pf.L1(WAVELET), (16,), l1_twin(WAVELET.todense())),
    "l1 fourier": Case(pf.L1(pylops.MatrixMult(FOURIER, dtype=complex)), (12,), l1_twin(FOURIER), True),
    "l2": Case(pf.L2(), (5, 6), lambda w: cp.norm(w, 2)),
    "l2 complex": Case(pf.L2(), (9,), lambda w: cp.norm(w, 2), True),
    "entropy": Case(pf.Entropy(), (5, 6), entropy_twin),
    "entropy complex": Case(pf.Entropy(), (9,), entropy_twin, True),
    "squared error": Case(pf.SquaredError(V), (5, 6), lambda w: cp.sum_squares(w - V.ravel()) / 2),
    "multiple": Case(np.float64(3) * pf.L1() / 2, (5, 6), lambda w: 1.5 * cp.norm1(w)),
    "tv + l1": Case(0.5 * pf.L1() + 0.7 * pf.TV(), (5, 6), lambda w: 0.7 * PLANE(w) + 0.5 * cp.norm1(w)),
    "tv + fv + dct": Case(
        sum([pf.TV(), 0.3 * pf.FilteredVariation(), 0.5 * pf.L1("dct")]) * 0.5,
        (5, 6),
        lambda w: 0.5 * PLANE(w) + 0.15 * BLOCKS(w) + 0.25 * cp.norm1(DCT @ w),
    ),
    "squared error + tv": Case(
        2 * pf.SquaredError(V) + 0.3 * pf.TV(),
        (5, 6),
        lambda w: cp.sum_squares(w - V.ravel()) + 0.3 * PLANE(w),
    ),
    "user's": Case(Peak(), (4, 5), cp.norm_inf),
    "user's with a prox": Case(Hinge(), (4, 5), lambda w: cp.sum(cp.pos(w))),
    "user's + l2": Case(Peak() + 0.5 * pf.L2(), (12,), lambda w: cp.norm_inf(w) + 0.5 * cp.norm(w, 2)),
}
