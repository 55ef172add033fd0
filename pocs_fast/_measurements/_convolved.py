"""The fidelity of a blur, whose coupling of a scene to its measurements is diagonal in the Fourier basis."""

import math

import numpy as np

from .. import _kernels
from .._core import vectors
from .._core.arrays import as_real
from .._core.convolution import Grid
from .._core.types import Array
from .._kernels.threads import effective_n_threads
from ._base import RELAXATION, Fidelity, System
from ._iterative import Iterative, Krylov
from ._weighted import Weighted, _bounded

# The penalty on moving the blurred scene is this multiple of the root of the damping. More slows what lies
# beyond the frame, and less the rest.
_PENALTY = 1.3
# The same if the start is close, and what lies beyond the frame is nearly known.
_CLOSE_PENALTY = 6.0
# Within a radius the coupling starts at this share of the blur's peak power,
_MOST = 0.3
# falls by at most this factor a cycle, so that what lies beyond the frame settles first,
_FALL = 0.85
# and stays above this share.
_LEAST = 0.05
# Outside the splitting, a step towards a radius is damped by this share.
_ALONE = 0.03


class Convolving(System):
    """The same blur of each of some channels."""

    is_complex = uses_blas = False

    def __init__(self, grid: Grid, channels: int, starts_close: bool = False) -> None:
        self.grid, self.channels, self.starts_close = grid, channels, starts_close
        self.rows, self.columns = (channels * math.prod(shape) for shape in (grid.sides, grid.scene_shape))
        self.gain = math.sqrt(np.square(np.abs(grid.transfer)).mean())

    def forward(self, x: Array) -> Array:
        return np.concatenate([self.grid.forward(scene) for scene in x.reshape(self.channels, -1)])

    def adjoint(self, y: Array) -> Array:
        return np.concatenate([self.grid.adjoint(frame) for frame in y.reshape(self.channels, -1)])

    def fidelity(self, y: Array, radius: float) -> Fidelity:
        return Convolved(self, y, radius, self.grid)


class Convolved(Weighted):
    """The blurred scene is an unknown over the whole grid, and missing beyond the frame.

    That split is Almeida and Figueiredo's (2013). A cycle takes four transforms.
    """

    def __init__(self, system: System, y: Array, radius: float, grid: Grid, weights: Array | None = None):
        super().__init__(system, y, radius, weights)
        self.grid, self._frames = grid, y.reshape(-1, *grid.sides)
        self._canvas: Array | None = None  # the splitting's copy of what lies around a smaller scene
        self._moves: Array | None = None

    @property
    def state(self) -> list[Array]:
        return super().state + ([] if self._canvas is None else [self._canvas])

    def like(self, y: Array, radius: float = 0.0) -> Fidelity:
        return Convolved(self.system, y, radius, self.grid, self.weights)

    def project(self, x: Array) -> Array:
        assert isinstance(self.system, Iterative)
        return Krylov(self.system, self.y, self.radius).project(x)

    def approach(self, x: Array) -> Array:
        if self.radius or self.weights is not None or not isinstance(self.system, Iterative):
            return self.step(x)
        return Krylov(self.system, self.y, 0).step(x)

    def _scenes(self, x: Array) -> Array:
        return x.reshape(-1, *self.grid.scene_shape)

    def _seen(self, ideal: Array) -> Array:
        return ideal[:, *self.grid.frame]

    def _first_ideal(self, x: Array) -> Array:
        if self.system.starts_close:
            return np.stack([self.grid.filtered(scene, self.grid.transfer) for scene in self._scenes(x)])
        # The frames themselves, continued: the start may be far from a scene that explains them.
        frames = self._frames
        if self.weights is not None:
            frames = np.where(self.weights > 0, self.y, self.system.forward(x)).reshape(frames.shape)
        return np.stack([self.grid.extended(frame) for frame in frames])

    def _pointwise_prox(self, seen: Array, penalty: float, overshoot: float) -> None:
        team = effective_n_threads(self.grid.threads, seen[0].size)
        for index, frame in enumerate(self._frames):
            weights = None if self.weights is None else self.weights.reshape(seen.shape)[index]
            _kernels.fidelity.prox(frame, weights, _bounded(penalty), overshoot, seen[index], team)

    def _coupling_for(self, damping: float) -> float:
        return math.sqrt(damping * self.grid.peak) / (
            _CLOSE_PENALTY if self.system.starts_close else _PENALTY
        )

    def _coupling_within_radius(self, penalty: float) -> float:
        wanted = min(max(penalty / _PENALTY**2, _LEAST), _MOST) * self.grid.peak
        return max(wanted, _FALL * self._coupling) if self._coupling else _MOST * self.grid.peak

    def _couple(self, x: Array, target: Array) -> tuple[Array, Array]:
        grid, scenes = self.grid, self._scenes(x)
        spectra = [grid.transform(one) for one in target]
        del target  # which lowers the peak of memory
        if grid.scene_shape == grid.shape:
            whole, blurred = self._solved(scenes, spectra, self._coupling)
            return whole.reshape(-1), blurred
        if self._canvas is None:
            self._canvas = np.stack([grid.extended(scene) for scene in scenes])
        self._canvas[:, *grid.scene] = scenes
        whole, blurred = self._solved(self._canvas, spectra, self._coupling)
        vectors.combine(1 - RELAXATION, self._canvas, RELAXATION, whole, grid.threads, out=self._canvas)
        return whole[:, *grid.scene].ravel(), blurred

    def _solved(self, scenes: Array, spectra: list[Array], coupling: float) -> tuple[Array, Array]:
        """The z of least ``|blur(z) - b|² + coupling |z - scenes|²``, and its blur, from spectra of b."""
        grid, solved, blurred = self.grid, [], []
        for scene in scenes:
            sharp, team = grid.transform(scene), effective_n_threads(grid.threads, 2 * scene.size)
            _kernels.fidelity.solve(
                as_real(grid.transfer), coupling, as_real(spectra[0]), as_real(sharp), team
            )
            blurred.append(grid.inverse(spectra.pop(0)))
            solved.append(grid.inverse(sharp))
        return (
            (solved[0][None], blurred[0][None]) if len(solved) == 1 else (np.stack(solved), np.stack(blurred))
        )

    def _towards(self, x: Array, target: Array, damping: float) -> Array:
        # Beyond the frame, the blur is taken to move as it did in the last step.
        grid, moves = self.grid, (target - self.system.forward(x)).reshape(self._frames.shape)
        if self._moves is None:
            self._moves = np.zeros((len(moves), *grid.shape), x.dtype)
        self._seen(self._moves)[...] = moves
        spectra = [grid.transform(move) for move in self._moves]
        shifts, self._moves = self._solved(np.zeros_like(self._moves), spectra, damping or _ALONE * grid.peak)
        return x + shifts[:, *grid.scene].ravel()
