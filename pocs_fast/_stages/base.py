"""What every stage takes and offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from .._core.fields import Check
from .._core.info import Info
from .._core.layout import Layout
from .._core.tiling import Box
from .._core.types import Array, Shape


class Work(NamedTuple):
    """A block on its way through the stages. Arrays are (channels, batch, planes, rows, columns).

    The batch holds arrays that are treated apart: the patches of a sample, or the two parts of complex
    data. A stage replaces `estimate`, or adds an array for later stages. It never writes to those it gets.
    """

    layout: Layout
    corners: Array  # (batch, 3): where each array of the batch starts in the whole one
    estimate: Array
    observed: Array  # the channels, with outliers repaired
    noisy: Array  # what is smoothed: the same, as components if the channels are mixed
    level: Array | None = None  # each channel's deviation over its sigma, from position alone
    noise_map: Array | None = None  # each component's deviation over its sigma, if that varies
    wanted: Box | None = None  # the part of the next estimate that will be read, if not all of it
    given: Array | None = None  # the channels, before their huge samples were clipped

    @classmethod
    def of(cls, data: Array, layout: Layout, corners: ArrayLike | None = None) -> "Work":
        """Native data before any stage."""
        starts = np.zeros((data.shape[1], 3), np.intp)
        if corners is not None:
            starts[...] = corners
        return cls(layout, starts, data, data, data)

    def replace(self, **arrays: Array | None) -> "Work":
        """The same work with other arrays."""
        return tuple.__new__(Work, map(arrays.get, self._fields, self))  # thrice as quick as `_replace`

    def map(self, function: Callable[[Array], Array]) -> "Work":
        """The work with a function of each of its data arrays."""
        names = ("estimate", "observed", "noisy", "level", "noise_map", "given")
        arrays = {name: x for name in names if (x := getattr(self, name)) is not None}
        distinct = {id(x): x for x in arrays.values()}  # several names may share one array
        mapped = {key: function(x) for key, x in distinct.items()}
        return self.replace(**{name: mapped[id(x)] for name, x in arrays.items()})

    def patches(self, cut: slice) -> "Work":
        """Part of the batch."""
        return self.map(lambda x: np.ascontiguousarray(x[:, cut])).replace(corners=self.corners[cut])


@dataclass
class Run:
    """The controls of one call."""

    threads: int
    #: Called with each iterate of a smoothing, which stops if it returns True.
    watcher: Callable[[Work], bool] | None = None
    #: Whether the gaps in `reports` will be read, so that even a direct solver must work its own out.
    certifies: bool = False
    #: Whether the watcher has stopped the smoothing, after which nothing is refined.
    stopped: bool = False
    #: How each prox ended.
    reports: list[Info] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Stage(ABC):
    """A frozen map from work to work. It computes a sample the same way wherever the array is cut."""

    #: Its name in a plan file.
    kind: ClassVar[str]
    #: Whether it only improves on a smoothing, so that a callback sees the iterates without it.
    refines: ClassVar[bool] = False
    #: The fields that a plan file may leave out.
    optional_fields: ClassVar[Collection[str]] = ()
    #: Every stage, by its kind.
    kinds: ClassVar[dict[str, type["Stage"]]] = {}

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            Stage.kinds[cls.kind] = cls

    @abstractmethod
    def apply(self, work: Work, run: Run) -> Work:
        """The work after this stage."""

    def reach(self, layout: Layout) -> Shape | None:
        """How far a sample's influence spreads along planes, rows and columns; None if without limit."""
        return (0, 0, 0)

    def since_format(self) -> int:
        """The first format of plan files that can hold it."""
        return 2

    def to_fields(self) -> dict[str, Any]:
        """The stage's fields, with no class of this package in them but costs."""
        return {name: _unnamed(value) for name, value in vars(self).items()}

    @classmethod
    def from_fields(cls, given: dict[str, Any], channels: int) -> Self:
        """The inverse of `to_fields`, for data with this many channels. It checks every field."""
        table = cls.field_checks(channels)
        names = [name for name in table if name in given or name not in cls.optional_fields]
        stage = cls(**{name: table[name](name, given[name]) for name in names})
        stage.check_fields(channels)
        return stage

    @classmethod
    @abstractmethod
    def field_checks(cls, channels: int) -> dict[str, Check]:
        """The check of each stored field."""

    def check_fields(self, channels: int) -> None:  # noqa: B027
        """Raise if fields that are each sound do not agree with one another."""


def _unnamed(value: Any) -> Any:
    return tuple(map(_unnamed, value)) if isinstance(value, tuple) else value


def apply_all(stages: Iterable[Stage], work: Work, run: Run) -> Work:
    """The work after each of the stages in turn."""
    for stage in stages:
        work = stage.apply(work, run)
    return work
