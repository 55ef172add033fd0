"""The stages that lower a cost: hyperplane steps, the certified prox, and a few iterations of it."""

import dataclasses
import functools
import itertools
import math
from abc import abstractmethod
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from .._core import checks, fields
from .._core.control import Control
from .._core.fields import Check
from .._core.info import Info
from .._core.layout import Layout
from .._core.tiling import Box, whole
from .._core.types import Array, Shape
from ..costs import Cost
from ..costs._base import real_for
from ..costs._lines import LineSolver
from ..costs._names import build
from ..costs._solver import MAX_ITER, Iterate, solve
from ..costs._steps import Lengths, Stepper
from ..costs._tv_steps import WIDEST
from .base import Run, Stage, Work
from .neighbours import box_mean

# The largest factor by which `alpha` multiplies the number of steps. Beyond it, they get longer instead.
_MOST_REPEATS = 64
# With a wider halo than this, computing only the wanted box saves more than the extra copy costs.
_WIDE_HALO = 32
# A batch of at most this many may be the parts of one complex array, whose gaps are reported one by one.
_PARTS = 2
# No sample's deviation is taken to be below this share of the typical one.
_LEAST_DEVIATION = 1e-4
# A signal's samples within this distance are weighed against one another by their precision.
_NEIGHBOURS = 32
# A signal is solved this far below the tolerance, as that costs one step more.
_CLOSER = 0.01


@dataclass(frozen=True, eq=False)
class Smoothing(Stage):
    """Lowers a cost of each component, or of all at once if the cost has a channel axis."""

    #: What `denoise` calls it.
    method: ClassVar[str]
    optional_fields: ClassVar[Collection[str]] = ("max_iter",)

    cost: Cost
    #: For each group of components: the step lengths, or the one weight of a prox. Empty leaves it alone.
    strengths: tuple[tuple[float, ...], ...]
    #: Whether the noise map multiplies them, where the cost allows.
    follows_noise: bool
    #: The relative duality gap of a prox.
    tol: float
    #: The most steps, or iterations of a prox, if the caller has set a limit.
    max_iter: int | None = dataclasses.field(default=None, kw_only=True)

    @property
    def joint(self) -> bool:
        """Whether the cost takes all channels at once."""
        return self.cost._effective_traits().channel_axis is not None

    def groups(self, channels: int) -> list[slice]:
        """The components that each strength is for."""
        return (
            [slice(0, channels)]
            if channels == 1 or self.joint
            else [slice(i, i + 1) for i in range(channels)]
        )

    def group_layout(self, layout: Layout) -> Layout:
        """The layout of what the cost is given."""
        return layout if layout.channel_axis is None or self.joint else layout.without_channels()

    def each(self, work: Work) -> Iterator[tuple[slice, tuple[float, ...], Array | None]]:
        """Each group, its strength, and the noise map that it follows."""
        noise_map = work.noise_map if self.follows_noise else None
        for group, strength in zip(self.groups(len(work.estimate)), self.strengths, strict=True):
            yield group, strength, None if noise_map is None else noise_map[group]

    def calibrated(self, strengths: tuple[tuple[float, ...], ...], strides: tuple[Shape, ...]) -> Self:
        """The stage with these strengths, and with these strides if it takes any."""
        return type(self)(self.cost, strengths, self.follows_noise, self.tol, max_iter=self.max_iter)

    def spread(self, places: Sequence[int], scales: Sequence[float]) -> Self:
        """The stage whose groups have the strengths at these places, for data of these relative scales."""
        strengths = [
            [scale * one for one in self.strengths[at]] for at, scale in zip(places, scales, strict=True)
        ]
        strides = getattr(self, "strides", ())
        return self.calibrated(tuple(map(tuple, strengths)), tuple([strides[at] for at in places if strides]))

    def scaled(self, factors: Sequence[float]) -> Self:
        """The stage that smooths each group so many times as much."""
        pairs = zip(self.strengths, factors, strict=True)
        return dataclasses.replace(
            self, strengths=tuple(self._scale(one, f) if f else () for one, f in pairs)
        )

    @abstractmethod
    def _scale(self, strength: tuple[float, ...], factor: float) -> tuple[float, ...]: ...

    def stopped(self, iterations: int) -> Self:
        """What a plan can repeat of a run that was stopped after this many iterations."""
        return self

    def since_format(self) -> int:
        return self.cost._first_plan_format()

    def to_fields(self) -> dict[str, Any]:
        return {name: value for name, value in super().to_fields().items() if value is not None}

    @classmethod
    def field_checks(cls, channels: int) -> dict[str, Check]:
        return {
            "cost": lambda _, spec: build(spec),
            "strengths": fields.each(fields.each(checks.non_negative)),
            "follows_noise": checks.flag,
            "tol": checks.non_negative,
            "max_iter": checks.count,
        }

    def check_fields(self, channels: int) -> None:
        if len(self.strengths) != len(self.groups(channels)):
            raise ValueError(f"strengths has {len(self.strengths)} entries for {channels} channels")


@dataclass(frozen=True, eq=False)
class Steps(Smoothing):
    """Takes a step of each length."""

    kind = method = "hyperplanes"
    #: For each group, if not empty: how far apart the samples are whose difference each step shrinks.
    strides: tuple[Shape, ...] = ()

    def schedules(self) -> list[tuple[Lengths, Shape]]:
        """Each group's lengths and strides."""
        return list(zip(self.strengths, self.strides or [()] * len(self.strengths), strict=True))

    def stepper(self, layout: Layout) -> Stepper:
        """A stepper for the cost, to serve one call."""
        stepper = self.cost._make_stepper(self.group_layout(layout))
        if any(self.strides) and not stepper.takes_strides:
            raise ValueError("strides apply only to the anisotropic TV of an image")
        return stepper

    def calibrated(self, strengths: tuple[Lengths, ...], strides: tuple[Shape, ...]) -> Self:
        return type(self)(self.cost, strengths, self.follows_noise, self.tol, strides, max_iter=self.max_iter)

    def apply(self, work: Work, run: Run) -> Work:
        stepper = self.stepper(work.layout)
        if run.watcher is None:
            return self._take(stepper, work, slice(None), run.threads)
        for step in range(max(map(len, self.strengths))):
            work = self._take(stepper, work, slice(step, step + 1), run.threads)
            if run.watcher(work):
                break
        return work

    def apply_into(self, source: Array, box: Box, target: Array, layout: Layout, threads: int) -> None:
        """Write a box of the result straight into `target`, if the steps are local and follow no map."""
        stepper = self.stepper(layout)
        for index, (lengths, strides) in enumerate(self.schedules()):
            stepper.run(source[index], box, target[index], lengths, threads, None, strides)

    def _take(self, stepper: Stepper, work: Work, steps: slice, threads: int) -> Work:
        source, maps = work.estimate, work.noise_map if self.follows_noise else None
        box, done = whole(source.shape[2:]), np.empty_like(source)
        if not stepper.local:
            for group, lengths in zip(self.groups(len(source)), self.strengths, strict=True):
                for item in range(source.shape[1]):
                    stepper.run(source[group, item], box, done[group, item], lengths[steps], threads)
            return work.replace(estimate=done)
        target = done
        # Many steps have a wide halo, most of which the later ones need not compute.
        if work.wanted and work.wanted != box and max(self._halo(stepper) or [0]) > _WIDE_HALO:
            box, done[...] = work.wanted, source
            target = done[:, :, *box]
        for index, lengths in enumerate(self.strengths):
            local = None if maps is None else maps[index]
            strides = self.strides[index][steps] if self.strides else ()
            stepper.run(source[index], box, target[index], lengths[steps], threads, local, strides)
        return work.replace(estimate=done)

    def reach(self, layout: Layout) -> Shape | None:
        return self._halo(self.stepper(layout))

    def _halo(self, stepper: Stepper) -> Shape | None:
        return stepper.halo(*max(self.schedules(), key=lambda one: sum(one[1]) or len(one[0])))

    def stopped(self, iterations: int) -> Self:
        strengths = tuple(one[:iterations] for one in self.strengths)
        return dataclasses.replace(
            self, strengths=strengths, strides=tuple(one[:iterations] for one in self.strides)
        )

    def scaled(self, factors: Sequence[float]) -> Self:
        stage = super().scaled(factors)
        strides = tuple(
            tuple(one[step * len(one) // len(lengths)] for step in range(len(lengths))) if one else ()
            for one, lengths in zip(self.strides, stage.strengths, strict=False)
        )
        return dataclasses.replace(stage, strides=strides)

    @classmethod
    def field_checks(cls, channels: int) -> dict[str, Check]:
        strides = fields.each(fields.each(fields.at_most(WIDEST, checks.count)))
        return super().field_checks(channels) | {"strides": strides}

    def check_fields(self, channels: int) -> None:
        super().check_fields(channels)
        pairs = zip(self.strides, self.strengths, strict=False)
        if len(self.strides) not in (0, len(self.strengths)) or any(a and len(a) != len(b) for a, b in pairs):
            raise ValueError("strides must have one entry for each step in strengths")

    def _scale(self, strength: Lengths, factor: float) -> Lengths:
        # Mostly by taking more or fewer steps, as a step's length also sets what it treats as flat.
        if factor == 1 or not strength:
            return strength
        count = math.ceil(min(factor, _MOST_REPEATS) * len(strength))
        count = min(count, self.max_iter or count)
        travelled = np.cumsum((0, *strength))
        ends = np.interp(np.linspace(0, len(strength), count + 1), np.arange(len(travelled)), travelled)
        return tuple((factor * np.diff(ends)).tolist())


@dataclass(frozen=True, eq=False)
class Prox(Smoothing):
    """Takes the prox at each group's weight."""

    kind = method = "exact"
    optional_fields = ("max_iter", "data_term")
    #: For a signal, what the noise map divides each sample's data term by: its "deviation" or its "variance".
    #: With None it multiplies the cost instead.
    data_term: str | None = None

    def calibrated(self, strengths: tuple[tuple[float, ...], ...], strides: tuple[Shape, ...]) -> Self:
        return dataclasses.replace(self, strengths=strengths)

    def since_format(self) -> int:
        return super().since_format() if self.data_term is None else 3

    @classmethod
    def field_checks(cls, channels: int) -> dict[str, Check]:
        term = functools.partial(checks.choice, options=["deviation", "variance"])
        return super().field_checks(channels) | {"data_term": term}

    def sample_weight(self, noise_map: Array | None) -> Array | None:
        """The weights of the data of (signals, samples), if the noise map gives any."""
        if noise_map is None or self.data_term is None:
            return None
        deviation = np.maximum(noise_map, _LEAST_DEVIATION, dtype=np.float64)
        if self.data_term == "deviation":
            return np.asarray(1 / deviation)
        # Neighbours count by their precision. Over longer distances the smoothing grows as the deviation
        # does.
        precision = deviation**-2
        return np.asarray(precision / np.sqrt(box_mean(precision, _NEIGHBOURS, 1)))

    def weighted(self, layout: Layout, noise_map: Array | None) -> Cost:
        """The cost for one group, which follows its planar noise map if it can."""
        if noise_map is None or not self.cost._effective_traits().takes_noise_map:
            return self.cost
        return self.cost.with_noise_map(layout.unplanar(noise_map))

    def apply(self, work: Work, run: Run) -> Work:
        lines = self.cost._make_line_solver(work.layout)
        one_by_one = run.certifies and work.estimate.shape[1] <= _PARTS
        weighs = self.data_term is not None and work.noise_map is not None
        if lines is not None and (weighs or lines.weighted() is lines or not (run.watcher or one_by_one)):
            work = self._apply_to_table(work, lines, run)
            if run.watcher is not None:
                run.watcher(work)
            return work
        layout, done = self.group_layout(work.layout), work.estimate.copy()
        stopped, target = False, done

        def show(_: int, w: Array) -> bool:
            nonlocal stopped
            np.copyto(target, layout.planar(w))
            stopped = run.watcher is not None and run.watcher(work.replace(estimate=done))
            return stopped

        for (group, weights, noise_map), item in itertools.product(self.each(work), range(done.shape[1])):
            target = done[group, item]
            cost = self.weighted(layout, None if noise_map is None else noise_map[:, item])
            w = real_for(cost, layout, work.estimate[group, item])
            for weight in weights:
                control = Control(self.tol, self.max_iter or MAX_ITER, run.threads, run.watcher and show)
                w, report = solve(cost._solver_for(w, run.threads), w, weight, control)
                run.reports.append(report)
            np.copyto(target, layout.planar(w))
            if stopped:
                break
        return work.replace(estimate=done)

    def _apply_to_table(self, work: Work, lines: LineSolver, run: Run) -> Work:
        done = work.estimate.copy()
        for group, weights, noise_map in self.each(work):
            local = None if noise_map is None else noise_map[0, :, 0, 0]
            signals, known = done[group.start, :, 0, 0], self.sample_weight(local)
            for weight in weights:
                if known is None and lines.weighted() is not lines:
                    signals[...], gap = lines.prox(signals, weight, local, run.threads), 0.0
                else:
                    signals[...], reports = lines.weighted().solve(
                        signals, weight, known, run.threads, _CLOSER * self.tol
                    )
                    gap = float(reports[:, 1].sum())
                run.reports.append(Info(1, True, gap=gap))
        return work.replace(estimate=done)

    def reach(self, layout: Layout) -> None:
        return None

    def _scale(self, strength: tuple[float, ...], factor: float) -> tuple[float, ...]:
        return tuple(factor * weight for weight in strength)


@dataclass(frozen=True, eq=False)
class Iterations(Smoothing):
    """Runs a fixed number of iterations towards the prox. Unlike the prox, that has a bounded reach."""

    kind = method = "iterations"
    #: For each group, how many.
    counts: Shape = ()
    #: The weight follows this power of the noise map.
    map_power: float = 1.0

    def calibrated(self, strengths: tuple[tuple[float, ...], ...], strides: tuple[Shape, ...]) -> Self:
        """The stage with these weights, and with the one count in each of `strides`."""
        return dataclasses.replace(self, strengths=strengths, counts=tuple(map(sum, strides)))

    def spread(self, places: Sequence[int], scales: Sequence[float]) -> Self:
        return dataclasses.replace(
            super().spread(places, scales), counts=tuple([self.counts[at] for at in places])
        )

    def iterate(self, layout: Layout) -> Iterate:
        """The cost's iterations."""
        if (iterate := self.cost._make_iterate(self.group_layout(layout))) is None:
            raise ValueError(f"{self.cost!r} has no iterations of a bounded reach")
        return iterate

    def apply(self, work: Work, run: Run) -> Work:
        done, iterate = np.empty_like(work.estimate), self.iterate(work.layout)
        for (group, weights, noise_map), count in zip(self.each(work), self.counts, strict=True):
            x = work.estimate[group].swapaxes(0, 1)
            local = None if noise_map is None else noise_map.mean(axis=0)[:, None] ** self.map_power
            for weight in weights:
                x = iterate(x, weight, count, local, run.threads)
            done[group] = x.swapaxes(0, 1)
        work = work.replace(estimate=done)
        if run.watcher is not None:
            run.watcher(work)
        return work

    def reach(self, layout: Layout) -> Shape:
        return (max(self.counts, default=0) + 1,) * 3

    def _scale(self, strength: tuple[float, ...], factor: float) -> tuple[float, ...]:
        return tuple(factor * weight for weight in strength)

    def since_format(self) -> int:
        return 3

    @classmethod
    def field_checks(cls, channels: int) -> dict[str, Check]:
        counts = fields.each(fields.at_most(MAX_ITER, checks.integer))
        return super().field_checks(channels) | {"counts": counts, "map_power": fields.at_most(2)}

    def check_fields(self, channels: int) -> None:
        super().check_fields(channels)
        if (
            len(self.counts) != len(self.strengths)
            or min(self.counts) < 0
            or any(0 in one for one in self.strengths)
        ):
            raise ValueError(
                "counts must have one entry of zero or more for each weight, which is above zero"
            )
