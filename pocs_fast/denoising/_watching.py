"""Apply a plan so that a callback sees the iterates."""

from dataclasses import replace

import numpy as np

from .._arrays import read_only, working_dtype
from .._tiling import whole
from .._types import Array, Callback
from ._any_cost import Prox
from ._plan import Plan
from ._smoother import Smoother


def watch(
    plan: Plan, data: Array, smoother: Smoother, callback: Callback, threads: int
) -> tuple[Array, Plan, bool]:
    """The result, the part of the plan that ran, and whether the callback stopped it."""
    layout, joint = plan._method.layout, plan._method.joint
    source = np.array(layout.planar(data), working_dtype(data.dtype), order="C")
    state, box, shown, stopped = source.copy(), whole(source.shape[1:]), 0, False
    groups = [slice(None) if joint else slice(index, index + 1) for index in range(len(plan._amounts))]

    def finished() -> Array:
        return layout.restore(plan._finish(source, state.copy(), smoother, threads), data.shape)

    def show() -> bool:
        nonlocal shown, stopped
        shown += 1
        stopped = bool(callback(shown, read_only(finished())))
        return stopped

    if isinstance(smoother, Prox):
        for group, amount in zip(groups, plan._amounts, strict=True):
            smoother.watcher = lambda w, target=state[group]: np.copyto(target, w) or show()
            if not stopped:
                smoother.run(source[group], box, state[group], amount, threads)
        return finished(), plan, stopped
    while shown < max(map(len, plan._amounts)) and not stopped:
        for group, amount in zip(groups, plan._amounts, strict=True):
            smoother.run(state[group].copy(), box, state[group], amount[shown : shown + 1], threads)
        show()
    return finished(), replace(plan, _amounts=tuple(amount[:shown] for amount in plan._amounts)), stopped
