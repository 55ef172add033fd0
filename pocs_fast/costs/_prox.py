"""The prox for a solver's loop."""

from typing import Any, Literal, overload

from numpy.typing import ArrayLike

from .._core.info import Info
from .._core.types import Array, Axes, Callback, Limits, exported_from
from ._base import Cost
from ._names import as_cost
from ._problems import Caller
from ._solver import MAX_ITER, TOL


@exported_from("pocs_fast.costs")
class Prox:
    """The prox of a cost for a loop of your own. Each call starts from the last solution.

    ``step = Prox(cost)`` and then ``step(x, weight)`` gives what ``cost.prox(x, weight)`` does, within the
    same tolerance. It is quicker while `x` and `weight` change slowly, and it keeps its buffers. So all
    calls must have one shape and dtype, and one `Prox` must not serve two threads at once.

    Parameters
    ----------
    cost : Cost or str
    axes, sample_weight, bounds, tol, max_iter, threads, callback, full_output
        As for `Cost.prox`. They hold for every call.

    See Also
    --------
    Cost.prox

    Examples
    --------
    >>> step = pf.Prox(pf.TV(), bounds=(0, None))
    >>> step([-1.0, 1.0], 0.2)
    array([0. , 0.8])
    """

    def __init__(
        self,
        cost: Cost | str,
        *,
        axes: Axes = None,
        sample_weight: ArrayLike | None = None,
        bounds: Limits | None = None,
        tol: float = TOL,
        max_iter: int = MAX_ITER,
        threads: int | None = None,
        callback: Callback | None = None,
        full_output: bool = False,
    ) -> None:
        self._arguments = as_cost(cost), axes, sample_weight, bounds, tol, max_iter, threads, callback
        self._full_output = full_output
        self.reset()

    def __getstate__(self) -> dict[str, Any]:
        return {"_arguments": self._arguments, "_full_output": self._full_output}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.reset()

    def reset(self) -> None:
        """Forget the last solution. The next call starts afresh, and may have another shape."""
        self._caller = Caller(*self._arguments)

    @overload
    def __call__(
        self, x: ArrayLike, weight: ArrayLike, *, out: Array | None = ..., full_output: None = ...
    ) -> Any: ...
    @overload
    def __call__(
        self, x: ArrayLike, weight: ArrayLike, *, out: Array | None = ..., full_output: Literal[False]
    ) -> Array: ...
    @overload
    def __call__(
        self, x: ArrayLike, weight: ArrayLike, *, out: Array | None = ..., full_output: Literal[True]
    ) -> tuple[Array, Info]: ...
    def __call__(
        self, x: ArrayLike, weight: ArrayLike, *, out: Array | None = None, full_output: bool | None = None
    ) -> Any:
        """The prox of `x`, as a new array or in `out`. With `full_output`, also its `Info`."""
        return self._caller.solve(
            x, weight, out, self._full_output if full_output is None else full_output, True
        )
