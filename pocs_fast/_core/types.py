"""Type aliases shared by the package."""

from collections.abc import Callable, Sequence
from types import FunctionType
from typing import Any, Literal, TypeAlias, TypedDict, TypeVar

import numpy as np
from numpy.typing import ArrayLike

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]
Shape: TypeAlias = tuple[int, ...]
Limits: TypeAlias = tuple[ArrayLike | None, ArrayLike | None]
Axes: TypeAlias = int | Sequence[int] | None
Sigma: TypeAlias = ArrayLike | Literal["auto"] | None
Refinement: TypeAlias = bool | Literal["nonlocal"]
Callback: TypeAlias = Callable[[int, Array], object]


class Running(TypedDict, total=False):
    """The keywords that every iterative call shares, for its overloads."""

    tol: float
    max_iter: int
    threads: int | None
    callback: Callback | None


class RunningInto(Running, total=False):
    """With `out`."""

    out: Array | None


class Proximal(RunningInto, total=False):
    """With those that pose a prox."""

    axes: Axes
    sample_weight: ArrayLike | None
    bounds: Limits | None


Class = TypeVar("Class", bound=type)


def exported_from(module: str) -> Callable[[Class], Class]:
    """A class decorator that makes pickles name the class by this public module, which never moves."""

    def rename(kind: Class) -> Class:
        for member in vars(kind).values():  # doctest skips the methods that name another module
            function = getattr(member, "__func__", member)
            if isinstance(function, FunctionType) and function.__module__ == kind.__module__:
                function.__module__ = module
        kind.__module__ = module
        return kind

    return rename
