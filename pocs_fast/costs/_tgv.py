"""Total generalised variation."""

import functools
import math

import numpy as np
from numpy.typing import ArrayLike

from .._core import checks, vectors
from .._core.arrays import native
from .._core.layout import Layout, check_spacing, spatial_axes
from .._core.types import Array
from ._base import Cost
from ._projection import Level
from ._solver import Iterate
from ._tgv_solver import TGVSolver, iterated, tilt
from ._traits import Traits
from ._tv import TV


class TGV(Cost, name="tgv"):
    """Total generalised variation of second order: the least ``|D x - p| + ratio * |E p|`` over fields p.

    D takes the gradient, and E is the symmetrised gradient. Each norm is Euclidean at a sample, over the axes
    and any channels, and is summed over the samples. So edges cost what they do in isotropic TV, and ramps
    cost nothing: a prox keeps edges and makes no staircases. Data have one to three spatial axes, and may be
    complex.

    Parameters
    ----------
    ratio : float
        The price of bending, relative to that of a jump. A large one gives TV, and a small one the sizes of
        the second derivatives. About 0.5 suits micrographs, and 2 photographs and depth maps.
    spacing : sequence of float, optional
        The sample distance along each spatial axis, by which its differences are divided.
    channel_axis : int, optional
        An axis along which no differences are taken. The channels share their edges.

    See Also
    --------
    TV, TrendFilter

    Notes
    -----
    No difference crosses the border: p lies between neighbouring samples, and each entry of ``E p`` exists
    only where all its terms do. The value and the subgradient are themselves found by iteration, and take
    longer than a prox. The value is at most 1e-4 of itself too high, and far less on small arrays.

    References
    ----------
    .. [1] Bredies, Kunisch and Pock, "Total generalized variation", SIAM Journal on Imaging Sciences 3(3),
       2010.

    Examples
    --------
    >>> round(pf.TGV()([0, 1, 2, 3, 4, 5]), 4)
    0.0
    >>> round(pf.TGV()([0, 0, 0, 5, 5, 5]), 4)
    5.0
    """

    #: A factor on the cost at each sample, which `with_noise_map` sets.
    _local: Array | None = None

    def __init__(
        self, ratio: float = 2.0, *, spacing: ArrayLike | None = None, channel_axis: int | None = None
    ) -> None:
        self.ratio, self.spacing = checks.positive("ratio", ratio), check_spacing(spacing)
        self.channel_axis = None if channel_axis is None else checks.integer("channel_axis", channel_axis)

    def __repr__(self) -> str:
        options = {"ratio": self.ratio, "spacing": self.spacing, "channel_axis": self.channel_axis}
        return f"TGV({', '.join(f'{name}={value}' for name, value in options.items() if value is not None)})"

    @property
    def traits(self) -> Traits:
        """What the cost can do."""
        return Traits(
            non_negative=True,
            shift_invariant=True,
            mixes_channels=True,
            separable=self._local is None,
            fixed_shape=self._local is not None,
            takes_noise_map=True,
            takes_spacing=True,
            channel_axis=self.channel_axis,
            order=2,
        )

    def with_noise_map(self, deviation: Array) -> "TGV":
        """TGV with both its terms multiplied by `deviation` at each sample, or by its mean over channels."""
        local = Layout.of(deviation.shape, self.channel_axis).planar(deviation).mean(axis=0)
        return self._with_attributes(_local=local if self._local is None else local * self._local)

    def _make_solver(self, like: Array, threads: int) -> TGVSolver:
        layout = Layout.of(like.shape, self.channel_axis)
        return TGVSolver(like, layout, layout.scales(self.spacing), self.ratio, self._local, threads)

    def _make_iterate(self, layout: Layout) -> Iterate:
        return functools.partial(iterated, layout.scales(self.spacing), self.ratio)

    def _measured(self, x: Array, threads: int) -> tuple[float, Array]:
        wide = native(x, np.result_type(x, np.float64))
        return self._make_solver(wide, threads).measure(wide - self._known_minimiser(wide))

    def _compute_value(self, x: Array, threads: int) -> float:
        return self._measured(x, threads)[0]

    def _compute_subgradient(self, x: Array, threads: int) -> Array:
        return native(self._measured(x, threads)[1], x.dtype)

    def _stand_in(self) -> Cost:
        return min(self.ratio, 1.0) * TV(True, spacing=self.spacing, channel_axis=self.channel_axis)

    def _known_minimiser(self, x: Array) -> Array:
        """The nearest affine array, for each channel."""
        space = spatial_axes(x.ndim, self.channel_axis)
        wide = native(x, np.result_type(x, np.float64))
        fit = wide.mean(axis=space, keepdims=True) + tilt(wide, space)
        return native(np.broadcast_to(fit, x.shape), x.dtype)

    def _attainable_level(self, x: Array, level: Level, threads: int) -> Level:
        # Rounding keeps a ramp's cost from being exactly zero.
        steepest = max(Layout.of(x.shape, self.channel_axis).scales(self.spacing))
        rounding = 2 * math.sqrt(x.ndim) * steepest * vectors.rounding(x) * float(np.abs(x).sum())
        return level if level.slope else Level(max(level.base, rounding), 0.0)
