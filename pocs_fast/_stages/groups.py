"""The non-local refinement: rounds of estimates in groups of similar patches.

Each round takes the last estimate as its pilot, and leaves part of the noise in the data for the next
round to remove, as Herbreteau and Kervrann's LIChI does.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._core import checks, fields, vectors
from .._core.fields import Check
from .._core.layout import Layout
from .._core.tiling import Box, corner, whole, with_halo
from .._core.types import Array, Shape
from . import patches
from .base import Run, Stage, Work
from .neighbours import box_mean
from .patches import Matches, Matching

# A component after the first counts this much in matching: chrominance has less detail for its noise.
_LATER_COMPONENTS = 0.5
# The longest side of a patch, a window or a step that a plan file may state.
_LONGEST = 1024
# The most rounds that a plan file may state.
_MOST_ROUNDS = 100


class Round(NamedTuple):
    """One estimate. Each number is a share, from 0 to 1, but the deviation."""

    search: Matching
    across_samples: bool  # else across the members, which treats the noise as white
    deviation: float  # of the noise that is left in the data, over sigma
    guide: float  # patches are compared this far from the pilot towards the data
    trust: float  # how much of a group's mean is the pilot's
    keep: float  # of the noise that it finds, for the next round


_check_share = fields.at_most(1)
_check_length = fields.at_most(
    _LONGEST, lambda name, value: int(checks.non_negative(name, checks.integer(name, value)))
)
_check_sides = fields.each(fields.at_most(_LONGEST, checks.count), 3)
_check_round = fields.record(
    Round,
    search=fields.record(
        Matching,
        patch=_check_sides,
        window=_check_sides,
        step=_check_sides,
        phase=fields.each(_check_length, 3),
        members=fields.at_most(patches.MOST_MEMBERS, checks.count),
    ),
    across_samples=checks.flag,
    deviation=checks.positive,
    guide=_check_share,
    trust=_check_share,
    keep=_check_share,
)


@dataclass(frozen=True, eq=False)
class Groups(Stage):
    """Refines all components with the same groups."""

    kind = "groups"
    refines = True
    optional_fields = ("balance",)
    sigmas: Array  # (components,); zero leaves one alone
    offsets: Array  # (components,): typical values, which are subtracted before rounding to single precision
    correlations: Array  # (components, planes, rows, columns): the noise's, at each lag within a patch
    rounds: tuple[Round, ...]
    blend_weight: float  # how much of the change to the estimate is made
    #: The change loses its mean within this many samples along each axis, and so keeps the total; 0 is off.
    balance: int = 0

    def apply(self, work: Work, run: Run) -> Work:
        if not self.sigmas.any() or not self.blend_weight:
            return work
        refined, wanted = work.estimate.copy(), work.wanted or whole(work.estimate.shape[2:])
        for item in range(refined.shape[1]):
            target = refined[:, item][:, *wanted]
            _, around, inner = with_halo(wanted, self._margins(work.layout), refined.shape[2:])
            change = self._rounds(work, item, around, run.threads)
            change -= work.estimate[:, item][:, *around]
            if self.balance:
                change -= box_mean(change, self.balance, work.layout.axes)
            change = change[:, *inner]
            change *= self.blend_weight
            target += change
        return work.replace(estimate=refined)

    def _rounds(self, work: Work, item: int, wanted: Box, threads: int) -> Array:
        """The wanted box of one array of the batch after all rounds, each on no more than it must do."""
        pilot, noisy = work.estimate[:, item], work.noisy[:, item]
        noise_map = None if work.noise_map is None else work.noise_map[:, item]
        start, reach = work.corners[item], self._rounds_reach()
        for one in self.rounds:
            _, source, wanted = with_halo(wanted, reach.tolist(), pilot.shape[1:])
            pilot, noisy = (np.ascontiguousarray(x[:, *source]) for x in (pilot, noisy))
            noise_map = None if noise_map is None else np.ascontiguousarray(noise_map[:, *source])
            start, reach = start + corner(source), reach - one.search.reach
            needed = with_halo(wanted, reach.tolist(), pilot.shape[1:]).source
            matches = self.match(one, pilot, noisy, tuple(start.tolist()), needed, threads)
            pilot, noisy = self.estimate(one, matches, pilot, noisy, noise_map)
        return pilot[:, *wanted]

    def match(
        self, one: Round, pilot: Array, noisy: Array, start: Shape, wanted: Box, threads: int
    ) -> Matches:
        """A round's groups in (components, planes, rows, columns) arrays."""
        used = np.flatnonzero(self.sigmas)[: patches.MOST_MATCHED]
        guide = np.empty((len(used), *pilot.shape[1:]), pilot.dtype)
        for component, out in zip(used, guide, strict=True):
            vectors.combine(1 - one.guide, pilot[component], one.guide, noisy[component], threads, out=out)
        scales = 1 / self.sigmas[used]
        scales[1:] *= _LATER_COMPONENTS
        return Matches(one.search, guide, self.offsets[used], scales, start, wanted, threads)

    def estimate(
        self, one: Round, matches: Matches, pilot: Array, noisy: Array, noise_map: Array | None
    ) -> tuple[Array, Array]:
        """The pilot and the data for the next round."""
        estimates, remaining = np.empty_like(pilot), np.empty_like(pilot)
        for index, sigma in enumerate(self.sigmas.tolist()):
            if not sigma:
                estimates[index] = remaining[index] = pilot[index]
                continue
            matches.estimate(
                pilot[index],
                noisy[index],
                estimates[index],
                remaining[index],
                offset=float(self.offsets[index]),
                sigma=one.deviation * sigma,
                noise_map=None if noise_map is None else noise_map[index],
                correlation=self.correlations[index] if one.across_samples else None,
                trust=one.trust,
                keep=one.keep,
            )
        return estimates, remaining

    def reach(self, layout: Layout) -> Shape:
        return tuple((self._rounds_reach() + self._margins(layout)).tolist())

    def _rounds_reach(self) -> Array:
        total: Array = np.sum([one.search.reach for one in self.rounds], axis=0)
        return total

    def _margins(self, layout: Layout) -> Shape:
        return (0,) * (3 - layout.axes) + (self.balance,) * layout.axes

    def since_format(self) -> int:
        return 3 if self.balance else 2

    def to_fields(self) -> dict[str, Any]:
        rounds = [one._asdict() | {"search": one.search._asdict()} for one in self.rounds]
        return super().to_fields() | {"rounds": rounds}

    @classmethod
    def field_checks(cls, channels: int) -> dict[str, Check]:
        return {
            "sigmas": fields.array((channels,), 0),
            "offsets": fields.array((channels,)),
            "correlations": fields.array(),
            "rounds": fields.each(_check_round),
            "blend_weight": _check_share,
            "balance": _check_length,
        }

    def check_fields(self, channels: int) -> None:
        if not 1 <= len(self.rounds) <= _MOST_ROUNDS:
            raise ValueError(f"rounds must have 1 to {_MOST_ROUNDS} entries")
        for one in self.rounds:
            one.search.check_limits()
        lags = np.max([one.search.patch for one in self.rounds], axis=0).tolist()
        for correlation in fields.numbers("correlations", self.correlations, (channels, *lags)):
            if np.linalg.eigvalsh(patches.between_samples(correlation, lags))[0] <= 0:
                raise ValueError("correlations must be positive definite")
