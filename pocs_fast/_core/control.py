"""The keywords that every iterative call shares, and the bookkeeping behind them."""

from collections.abc import Callable
from typing import Any

from . import checks, progress
from .arrays import read_only
from .info import Info, warn
from .parallel import resolve
from .types import Array, Callback


class Control:
    """Counts iterations, records curves, calls the callback, and warns if the run falls short."""

    def __init__(
        self, tol: float, max_iter: int, threads: int | None, callback: Callback | None = None
    ) -> None:
        self.tol = checks.non_negative("tol", tol)
        self.max_iter = checks.count("max_iter", max_iter)
        self.threads = resolve(threads)
        checks.function("callback", callback)
        self.callback = callback
        self.iterations = 0
        self.converged = False
        self.cancelled = False
        self.history: dict[str, list[float]] = {}

    def allow(self, wanted: int) -> int:
        """How many of the `wanted` iterations may run before the next `record`."""
        return 1 if self.callback else min(wanted, self.max_iter - self.iterations)

    def record(self, iterations: int, point: Callable[[], Array], converged: bool, **curves: float) -> bool:
        """Note some more iterations, and say whether to stop."""
        self.iterations += iterations
        self.converged = converged
        progress.report("cycle", self.iterations)
        for name, value in {"iteration": self.iterations, **curves}.items():
            self.history.setdefault(name, []).append(value)
        if self.callback is not None:
            self.cancelled = bool(self.callback(self.iterations, read_only(point().copy())))
        return converged or self.cancelled or self.iterations >= self.max_iter

    def finish(self, shortfall: Callable[[], str], **fields: Any) -> Info:
        """The run's report. Unless it converged or was cancelled, warn with the `shortfall`."""
        if not self.converged and not self.cancelled:
            warn(f"stopped after {self.iterations} iterations: {shortfall()}")
        return Info(self.iterations, self.converged, self.history, **fields)
