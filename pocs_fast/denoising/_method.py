"""Turn the user's cost and method into a way of smoothing."""

import copy
from dataclasses import dataclass

from numpy.typing import ArrayLike

from .._core import checks
from .._core.layout import Layout, check_channel_axis, check_spacing
from .._core.types import Shape
from ..costs import TV, Cost, FilteredVariation
from ..costs._names import as_cost
from ._any_cost import Prox, SubgradientSteps
from ._filter_steps import FilterSteps
from ._smoother import Smoother
from ._tv_steps import TVSteps


@dataclass(frozen=True)
class Method:
    """A cost and a method for arrays of one layout."""

    name: str
    cost: Cost
    layout: Layout
    tol: float

    @classmethod
    def choose(
        cls,
        cost: Cost | str,
        name: str,
        shape: Shape,
        channel_axis: int | None,
        spacing: ArrayLike | None,
        tol: float,
    ) -> "Method":
        """Check the options, and resolve "auto"."""
        cost, channel_axis = as_cost(cost), check_channel_axis(channel_axis, len(shape))
        terms = cost._terms()
        if len(terms) == 1:  # the amount is calibrated, so a factor changes nothing
            cost = terms[0][1]
        own_axis = check_channel_axis(cost._channel_axis(), len(shape))
        if own_axis is not None and channel_axis not in (None, own_axis):
            raise ValueError(
                f"channel_axis={channel_axis} differs from the cost's own, {own_axis}; give only one"
            )
        layout = Layout.of(shape, channel_axis if own_axis is None else own_axis)
        if spacing is not None:
            if not isinstance(cost, TV) or cost.spacing is not None:
                raise ValueError("spacing applies only to a TV cost that has no spacing of its own")
            cost = copy.copy(cost)
            cost.spacing = check_spacing(spacing)
        if isinstance(cost, TV):
            layout.scales(cost.spacing)
        if isinstance(cost, TV | FilteredVariation) and _has_compiled_steps(cost):
            cost = copy.copy(cost)
            cost.channel_axis = None  # it treats the channels one by one anyway
        if checks.choice("method", name, ["auto", "hyperplanes", "exact"]) == "auto":
            steps = len(layout.active) > 1 if _has_compiled_steps(cost) else not cost._has_prox()
            name = "hyperplanes" if steps else "exact"
        return cls(name, cost, layout, checks.non_negative("tol", tol))

    @property
    def joint(self) -> bool:
        """Whether the cost takes all channels at once."""
        return self.cost._channel_axis() is not None

    @property
    def axes(self) -> int:
        """The number of axes that the kernels see."""
        return max(len(self.layout.active), 1)

    @property
    def local(self) -> bool:
        """Whether the smoother is local, so that it can run in tiles and chunks."""
        return self.name == "hyperplanes" and _has_compiled_steps(self.cost)

    @property
    def may_mix(self) -> bool:
        """Whether the cost means the same on a mixture of channels."""
        return isinstance(self.cost, TV | FilteredVariation) and not self.joint

    def smoother(self, max_iter: int | None = None, fine: bool = False) -> Smoother:
        """A fresh smoother, for one call."""
        cost, layout = self.cost, self.layout if self.joint else self.layout.without_channels()
        if self.name == "exact":
            return Prox(cost, layout, self.tol, max_iter)
        if isinstance(cost, TV) and _has_compiled_steps(cost):
            return TVSteps(layout.scales(cost.spacing), fine)
        if isinstance(cost, FilteredVariation) and _has_compiled_steps(cost):
            return FilterSteps(cost._planar_filters(layout))
        return SubgradientSteps(cost, layout)


def _has_compiled_steps(cost: Cost) -> bool:
    return type(cost) is FilteredVariation or (
        type(cost) is TV and not cost.isotropic and cost.weights is None
    )
