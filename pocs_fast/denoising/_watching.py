"""Apply a recipe so that a callback sees the iterates."""

from dataclasses import replace

import numpy as np

from .._core.arrays import native, read_only
from .._core.tiling import whole
from .._core.types import Array, Callback, Shape
from ._any_cost import Prox
from ._recipe import Recipe
from ._smoother import Smoother


def watch(
    recipe: Recipe, planar: Array, shape: Shape, smoother: Smoother, callback: Callback, threads: int
) -> tuple[Array, Recipe, bool]:
    """The result, the part of the recipe that ran, and whether the callback stopped it.

    The callback sees each iterate unrefined. If it stops the run, the result is what it saw.
    """
    prepared, unrefined = recipe.prepare(native(planar), threads), replace(recipe, shares=())
    state, box, shown, stopped = prepared.components.copy(), whole(planar.shape[1:]), 0, False
    work = list(zip(recipe.groups(), recipe.amounts, strict=True))

    def finished(by: Recipe) -> Array:
        return recipe.method.layout.restore(by.finish(prepared, state.copy(), smoother, threads), shape)

    def show() -> bool:
        nonlocal shown, stopped
        shown += 1
        stopped = bool(callback(shown, read_only(finished(unrefined))))
        return stopped

    if isinstance(smoother, Prox):
        for group, amount in work:

            def watcher(w: Array, target: Array = state[group]) -> bool:
                np.copyto(target, w)
                return show()

            smoother.watcher = watcher
            if not stopped:
                smoother.run(prepared.components[group], box, state[group], amount, threads)
    else:
        while shown < max(map(len, recipe.amounts)) and not stopped:
            for group, amount in work:
                widths = None if prepared.widths is None else prepared.widths[group]
                smoother.run(
                    state[group].copy(), box, state[group], amount[shown : shown + 1], threads, widths
                )
            show()
        unrefined = replace(unrefined, amounts=tuple(amount[:shown] for amount in recipe.amounts))
    ran = unrefined if stopped else recipe
    return finished(ran), ran, stopped
