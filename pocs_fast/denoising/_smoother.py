"""What every way of smoothing offers to calibration and to a plan."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from .._core.tiling import Box
from .._core.types import Array, Shape

#: How much one component is smoothed: the step lengths, or the one weight of a prox.
Amount: TypeAlias = tuple[float, ...]


class Probed(NamedTuple):
    """Data to calibrate on, as (batch, planes, rows, columns), and a draw of their noise."""

    data: Array
    probes: Sequence[Array]  # in units of sigma, with a mean square of 1
    sigma: float
    widths: Array | None = None  # the local deviation over sigma, where it varies
    photon: float = 0.0  # the size of one photon in sigmas, for shot noise


class Search(NamedTuple):
    """The amount of least risk, and curves over all amounts tried, per sample in the data's units."""

    amount: Amount
    converged: bool
    history: dict[str, list[float]]


class Smoother(ABC):
    """One cost and method. An instance may keep scratch memory, so it serves one call."""

    #: Whether a sample's result depends only on samples within `halo` of it. A local smoother
    #: treats the batch as separate arrays; any other takes one array, with the batch as its channels.
    local = False
    #: Whether every result is a weighted mean of the input, and so stays within its range.
    averages = False

    def halo(self, amount: Amount) -> Shape:
        """How far a sample's influence spreads along each axis, if `local`."""
        return (0, 0, 0)

    def probes_wanted(self, size: int) -> int:
        """How many probes steady the risk estimate on this many samples."""
        return 1

    @abstractmethod
    def search(self, sample: Probed, max_iter: int | None, threads: int) -> Search:
        """Find the amount at the minimum of Stein's unbiased risk estimate."""

    @abstractmethod
    def stretch(self, amount: Amount, alpha: float) -> Amount:
        """An amount that smooths `alpha` times as much."""

    @abstractmethod
    def run(
        self,
        source: Array,
        inner: Box,
        target: Array,
        amount: Amount,
        threads: int,
        widths: Array | None = None,
    ) -> None:
        """Smooth a batch, and store its box `inner` in `target`. Rows of both are contiguous.

        A smoother may use `widths`, as in `Probed`, to follow the local noise level.
        """
