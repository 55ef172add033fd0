"""The base class of all costs, and their sums."""

import copy
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike

from .._core import checks, vectors
from .._core.arrays import check_out, deliver, floating, native, numeric, read_only
from .._core.control import Control
from .._core.info import Info
from .._core.layout import Layout
from .._core.parallel import resolve
from .._core.types import Array, Axes, Callback, Limits, Proximal, Running, RunningInto, exported_from
from . import _projection
from ._bundle import BundleSolver
from ._lines import LineSolver
from ._problems import Caller
from ._projection import Level
from ._solver import MAX_ITER, TOL, Batch, DirectSolver, Iterate, Solver, solve
from ._splitting import Dykstra, Shifted
from ._steps import Stepper, SubgradientStepper
from ._traits import Traits

#: Every cost class that has a name, for the option `cost`, the command's choices and plan files.
NAMED: dict[str, type["Cost"]] = {}
# The hooks of a built-in cost that bypass its public methods. A subclass that overrides those loses them.
_SHORTCUTS = [
    "_make_stepper",
    "_make_line_solver",
    "_make_iterate",
    "_make_batch",
    "_quick_prox",
    "_attainable_level",
    "_weight_at_level",
    "_closed_projection",
    "_quadratic_target",
    "_is_plain_l1",
]
# A subclass's value is compared with the inherited one at random points of these sizes, relative to the data.
_TRIAL_SCALES = 1.0, 0.01, 3.0
# Two such ratios count as equal within this tolerance, which allows for single precision.
_SAME_RATIO = 1e-5


class Cost:
    """A convex cost. Costs add, and scale by non-negative numbers.

    To define your own, subclass this and write ``__call__(x)`` and ``subgradient(x)``, and
    ``prox(x, weight)`` if you have an exact one. All else is derived. Without a prox, supporting
    hyperplanes are accumulated instead, which suits up to about a hundred dimensions.

    Attributes
    ----------
    traits : pocs_fast.costs.Traits
        What the cost can do. Set it in your class, or make it a property.

    Notes
    -----
    ``class Mine(pf.Cost, name="mine")`` lets ``cost="mine"`` stand for ``Mine()``, and lets plans with it be
    saved. A plan file stores the attributes that are named like the constructor's arguments.

    You may also subclass a built-in cost. Sums, projections and all other calls then use the methods that you
    override. Its own fast prox is kept while your value is a multiple of its own.

    Examples
    --------
    >>> class Peak(pf.Cost):
    ...     def __call__(self, x):
    ...         return np.abs(x).max()
    ...
    ...     def subgradient(self, x):
    ...         return np.sign(x) * (np.arange(x.size) == np.abs(x).argmax())
    >>> Peak().project_ball([3.0, -0.5], 1.0).round(3)
    array([ 1. , -0.5])
    """

    # Lets `numpy_scalar * cost` reach __rmul__.
    __array_ufunc__ = None
    # The public methods that a subclass has written in place of the inherited ones.
    _overridden: ClassVar[frozenset[str]] = frozenset()
    # Whether such a subclass relies on inherited traits, some of which may no longer hold.
    _inherits_traits: ClassVar[bool] = False

    def __init_subclass__(cls, name: str | None = None, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        parent: Any = next(base for base in cls.__mro__ if "_compute_value" in vars(base))
        methods = "__call__", "subgradient", "prox"
        cls._overridden = frozenset(m for m in methods if getattr(cls, m) is not getattr(parent, m))
        cls._inherits_traits = bool(cls._overridden) and parent is not Cost and cls.traits is parent.traits
        for shortcut in _SHORTCUTS if cls._overridden and parent is not Cost else ():
            setattr(cls, shortcut, getattr(Cost, shortcut))
        if name is None:
            return
        if name in ("auto", "sum") or (name in NAMED and NAMED[name].__module__ == __package__):
            raise ValueError(f"the name {name!r} is taken; give the cost another")
        NAMED[name] = exported_from(__package__)(cls) if cls.__module__.startswith(f"{__package__}.") else cls

    if TYPE_CHECKING:  # so that a subclass may make it a property

        @property
        def traits(self) -> Traits: ...

    else:
        traits = Traits()

    def __call__(self, x: ArrayLike, *, threads: int | None = None) -> float:
        """The cost of `x`."""
        team = resolve(threads)
        return self._compute_value(self._as_native("x", x, team), team)

    def subgradient(self, x: ArrayLike, *, threads: int | None = None) -> Array:
        """A subgradient at `x`, of its shape."""
        team = resolve(threads)
        return self._compute_subgradient(self._as_native("x", x, team), team)

    def with_noise_map(self, deviation: Array) -> "Cost":
        """This cost with each of its terms multiplied by the noise's relative deviation there.

        `deviation` has the data's shape. `denoise` calls this if ``traits.takes_noise_map`` is true.
        """
        raise NotImplementedError(
            f"{type(self).__name__} takes a noise map, so it must define with_noise_map"
        )

    @overload
    def prox(
        self, x: ArrayLike, weight: ArrayLike, *, full_output: Literal[False] = ..., **run: Unpack[Proximal]
    ) -> Array: ...
    @overload
    def prox(
        self, x: ArrayLike, weight: ArrayLike, *, full_output: Literal[True], **run: Unpack[Proximal]
    ) -> tuple[Array, Info]: ...
    @overload
    def prox(
        self, x: ArrayLike, weight: ArrayLike, *, full_output: bool, **run: Unpack[Proximal]
    ) -> Array | tuple[Array, Info]: ...
    def prox(
        self,
        x: ArrayLike,
        weight: ArrayLike,
        *,
        axes: Axes = None,
        sample_weight: ArrayLike | None = None,
        bounds: Limits | None = None,
        out: Array | None = None,
        tol: float = TOL,
        max_iter: int = MAX_ITER,
        threads: int | None = None,
        callback: Callback | None = None,
        full_output: bool = False,
    ) -> Array | tuple[Array, Info]:
        """Minimise ``0.5 * |w - x|**2 + weight * cost(w)`` over w.

        Parameters
        ----------
        x : array_like
            The data, in their own units.
        weight : float or array_like
            Zero gives a copy of `x`; more gives a lower cost. With `axes`, it may be an array that broadcasts
            to the other axes, with a weight for each problem.
        axes : int or sequence of int, optional
            The axes of one problem, besides the cost's own channel axis. The others index separate problems,
            each of which is solved to `tol`. The info then has the most iterations and the sum of the gaps.
        sample_weight : array_like, optional
            Makes the data term ``0.5 * sum(sample_weight * |w - x|**2)``. It broadcasts to `x`. Zero marks a
            missing sample, which may hold anything and is filled in.
        bounds : (low, high), optional
            Minimise over the w within these: numbers or arrays that broadcast to `x`, or None for no bound.
        out : ndarray, optional
            Where to put the result. It may be `x`.
        tol : float
            Stop when the duality gap is at most this share of the objective.
        max_iter : int
            Stop after this many iterations, with a `ConvergenceWarning`.
        threads : int, optional
            By default, OpenMP's limit within the usable cores. It changes no bit of the result.
        callback : callable, optional
            Called as ``callback(iteration, w)``; it stops the run by returning True.
        full_output : bool
            Also return an `Info`. Its `gap` bounds the objective's excess over the minimum, and its
            `history` has ``"iteration"``, ``"objective"`` and ``"gap"``.

        Returns
        -------
        w : ndarray
        info : Info
            Only with `full_output`.

        Raises
        ------
        ValueError
            If `x` is not finite, a weight is negative, or all of a problem's `sample_weight` is zero.

        See Also
        --------
        Prox : The same for a loop, with each call starting from the last solution.
        project_ball, project_epigraph
        denoise : Chooses the weight from the data.

        Notes
        -----
        The duality gap is a certificate: ``norm(w - exact)**2 <= 2 * info.gap``, where each sample counts
        by its `sample_weight`.

        Examples
        --------
        >>> pf.TV().prox([0.0, 1.0], 0.2)
        array([0.2, 0.8])
        """
        if axes is not None or sample_weight is not None or bounds is not None:
            caller = Caller(self, axes, sample_weight, bounds, tol, max_iter, threads, callback)
            solved: Array | tuple[Array, Info] = caller.solve(x, weight, out, full_output, keep=False)
            return solved
        # These tests are far quicker than the checks, and any argument that passes them passes those.
        if (
            callback is None
            and not full_output
            and (threads is None or (type(threads) is int and threads > 0))
            and (tol is TOL or (type(tol) is float and 0 <= tol < 1))
            and (max_iter is MAX_ITER or (type(max_iter) is int and max_iter > 0))
            and (quick := self._quick_prox(x, weight)) is not None
        ):
            if out is None:
                return quick
            if not (type(out) is np.ndarray and out.dtype is quick.dtype and out.flags.writeable):
                check_out(out, quick.shape, quick.dtype)
            if out.shape == quick.shape:
                out[...] = quick
                return out
        control = Control(tol, max_iter, threads, callback)
        weight = checks.non_negative("weight", weight)
        data = self._as_native("x", x, control.threads)
        check_out(out, data.shape, data.dtype)
        # A subclass that has its own prox gets here through `super().prox`, and wants the inherited one.
        solver = (self._make_solver if "prox" in self._overridden else self._solver_for)(
            data, control.threads
        )
        if weight == 0:
            result, info = data.copy(), Info(0, True, gap=0.0)
        elif solver.exact and not full_output and callback is None:
            solver.start(data, weight)
            solver.advance(1)
            return deliver(solver.point(), out)
        else:
            result, info = solve(solver, data, weight, control)
        return (deliver(result, out), info) if full_output else deliver(result, out)

    @overload
    def project_ball(
        self, x: ArrayLike, radius: float, *, full_output: Literal[False] = ..., **run: Unpack[RunningInto]
    ) -> Array: ...
    @overload
    def project_ball(
        self, x: ArrayLike, radius: float, *, full_output: Literal[True], **run: Unpack[RunningInto]
    ) -> tuple[Array, Info]: ...
    @overload
    def project_ball(
        self, x: ArrayLike, radius: float, *, full_output: bool, **run: Unpack[RunningInto]
    ) -> Array | tuple[Array, Info]: ...
    def project_ball(
        self,
        x: ArrayLike,
        radius: float,
        *,
        out: Array | None = None,
        tol: float = TOL,
        max_iter: int = MAX_ITER,
        threads: int | None = None,
        callback: Callback | None = None,
        full_output: bool = False,
    ) -> Array | tuple[Array, Info]:
        """Find the w nearest to `x` with ``cost(w) <= radius``.

        Parameters
        ----------
        x : array_like
            The point to project. A point inside comes back as a copy.
        radius : float
            The largest cost allowed. If no point has so low a cost, `ValueError` is raised.
        out, tol, max_iter, threads, callback, full_output
            As for `prox`; the objective is ``0.5 * |w - x|**2``.

        Returns
        -------
        w : ndarray
        info : Info
            Only with `full_output`.

        See Also
        --------
        prox, project_epigraph
        Ball : The same as a set, for `pocs`.

        Examples
        --------
        >>> pf.TV().project_ball([0.0, 1.0], 0.5).round(6)
        array([0.25, 0.75])
        """
        control = Control(tol, max_iter, threads, callback)
        level = Level(self._check_radius(radius), 0.0)
        data = self._as_native("x", x, control.threads)
        check_out(out, data.shape, data.dtype)
        result, _, info = self._project_onto(data, level, control)
        return (deliver(result, out), info) if full_output else deliver(result, out)

    @overload
    def project_epigraph(
        self,
        x: ArrayLike,
        height: float = ...,
        *,
        alpha: float = ...,
        full_output: Literal[False] = ...,
        **run: Unpack[Running],
    ) -> tuple[Array, float]: ...
    @overload
    def project_epigraph(
        self,
        x: ArrayLike,
        height: float = ...,
        *,
        alpha: float = ...,
        full_output: Literal[True],
        **run: Unpack[Running],
    ) -> tuple[tuple[Array, float], Info]: ...
    @overload
    def project_epigraph(
        self,
        x: ArrayLike,
        height: float = ...,
        *,
        alpha: float = ...,
        full_output: bool,
        **run: Unpack[Running],
    ) -> tuple[Array, float] | tuple[tuple[Array, float], Info]: ...
    def project_epigraph(
        self,
        x: ArrayLike,
        height: float = 0.0,
        *,
        alpha: float = 1.0,
        tol: float = TOL,
        max_iter: int = MAX_ITER,
        threads: int | None = None,
        callback: Callback | None = None,
        full_output: bool = False,
    ) -> tuple[Array, float] | tuple[tuple[Array, float], Info]:
        """Find the (w, t) nearest to (x, height) with ``t >= alpha * cost(w)``.

        This is the exact projection. With ``alpha=1`` it flattens a photograph; `denoise` finds the
        right amount of smoothing.

        Parameters
        ----------
        x : array_like
        height : float
            The point to project, lifted by one dimension.
        alpha : float
            The paper's α. Above 1 it smooths more.
        tol, max_iter, threads, callback, full_output
            As for `prox`; the objective is ``0.5 * (|w - x|**2 + (t - height)**2)``.

        Returns
        -------
        (w, t) : (ndarray, float)
        info : Info
            Only with `full_output`, as ``((w, t), info)``.

        See Also
        --------
        prox, project_ball

        References
        ----------
        .. [1] Tofighi, Köse and Çetin, "Projection onto convex sets (POCS) based signal reconstruction
           framework with an associated cost function", arXiv 1402.2088, 2014.

        Examples
        --------
        >>> w, t = pf.L1().project_epigraph([3.0, 0.0])
        >>> w, t
        (array([1.5, 0. ]), 1.5)
        """
        control = Control(tol, max_iter, threads, callback)
        height, alpha = checks.finite("height", height), checks.positive("alpha", alpha)
        data = self._as_native("x", x, control.threads)
        w, value, info = self._project_onto(data, Level(height / alpha, alpha**-2), control)
        result = w, max(alpha * value, height)
        return (result, info) if full_output else result

    def __add__(self, other: "Cost | Literal[0]") -> "Cost":
        if isinstance(other, Cost):
            return Sum(self._summands() + other._summands())
        return self if isinstance(other, int) and other == 0 else NotImplemented  # 0 starts sum()

    __radd__ = __add__

    def __mul__(self, factor: float) -> "Cost":
        if isinstance(factor, Cost):
            return NotImplemented
        factor = checks.non_negative("a cost's factor", factor)
        return Sum([(factor * weight, term) for weight, term in self._summands()])

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Cost":
        return self * (1 / checks.positive("a cost's divisor", divisor))

    # What the rest of the package calls. These take native arrays, and respect a subclass's own methods.
    # Their names are long so that they meet none in a user's class.

    def _effective_traits(self) -> Traits:
        """`traits`, without the inherited ones that a subclass's own methods may have broken."""
        traits: object = self.traits
        if not isinstance(traits, Traits):  # an unrelated attribute of a user's class
            return Traits()
        if not self._inherits_traits:
            return traits
        traits = traits._replace(reach=None, takes_noise_map=False)
        if self._overridden & {"__call__", "prox"}:
            traits = traits._replace(shift_invariant=False, mixes_channels=False)
        return traits._replace(non_negative=False) if "__call__" in self._overridden else traits

    def _value_at(self, x: Array, threads: int) -> float:
        if "__call__" in self._overridden:
            return checks.finite(f"the value of {type(self).__name__}", self(read_only(x)))
        return self._compute_value(x, threads)

    def _subgradient_at(self, x: Array, threads: int) -> Array:
        """A subgradient, as a new array."""
        if "subgradient" in self._overridden:
            return self._checked_result("subgradient", self.subgradient(read_only(x)), x)
        slope = self._compute_subgradient(x, threads)
        return self._required_multiple(x) * slope if self._overridden else slope

    def _solver_for(self, like: Array, threads: int) -> Solver:
        """A solver of the prox, for arrays of this shape and dtype."""
        if not self._overridden:
            return self._make_solver(like, threads)
        if "prox" in self._overridden:
            return DirectSolver(
                lambda x, weight: self._checked_result("prox", self.prox(read_only(x), weight), x),
                lambda w: self._value_at(w, threads),
                threads,
            )
        if "subgradient" in self._overridden and self._multiple_of_inherited(like) is None:
            return Cost._make_solver(self, like, threads)
        return Shifted(self._make_solver(like, threads), self._required_multiple(like))

    def _has_fast_prox(self) -> bool:
        """Whether the prox has a better solver than supporting hyperplanes."""
        return "prox" in self._overridden or type(self)._make_solver is not Cost._make_solver

    def _prefers_steps(self) -> bool:
        """Whether subgradient steps are a better way to denoise than the prox."""
        return not self._has_fast_prox() or self._overridden == {"__call__", "subgradient"}

    def _summands(self) -> list[tuple[float, "Cost"]]:
        """(factor, cost) for each term of a sum. Any other cost is its own one term."""
        return [(1.0, self)]

    def _check_radius(self, radius: float) -> float:
        check = checks.non_negative if self._effective_traits().non_negative else checks.finite
        return check("radius", radius)

    def _project_onto(self, x: Array, level: Level, control: Control) -> tuple[Array, float, Info]:
        """The projection onto a ball or an epigraph as a new array, its cost, and the run's report."""
        threads = control.threads
        level, value = self._attainable_level(x, level, threads), self._value_at(x, threads)
        if value <= level.base:
            return x.copy(), value, Info(0, True, gap=0.0)
        return self._closed_projection(x, value, level, threads) or _projection.search(
            x,
            value,
            level,
            control,
            solver=self._solver_for(x, threads),
            cost=lambda w: self._value_at(w, threads),
            subgradient=lambda: self._stand_in()._subgradient_at(x, threads),
            exact_weight=self._weight_at_level(x, level, threads),
            minimiser=None if level.slope else self._minimiser_near(x),
        )

    def _minimiser_near(self, x: Array) -> Array | None:
        return None if self._multiple_of_inherited(x) is None else self._known_minimiser(x)

    def _with_attributes(self, **attributes: Any) -> Self:
        """A shallow copy with these attributes changed."""
        changed = copy.copy(self)
        vars(changed).update(attributes)
        return changed

    def _with_channel_axis(self, axis: int) -> "Cost":
        """A copy of a cost that has a channel axis, with this one."""
        return self._with_attributes(channel_axis=axis)

    def _runs_in_parallel(self) -> bool:
        """Whether several threads may solve proxes of the cost at once. A user's code may not allow that."""
        return not self._overridden and not self._effective_traits().fixed_shape

    def _detached_copy(self) -> "Cost":
        """A copy that later changes to the cost, or to its arrays, do not reach."""
        try:
            return copy.deepcopy(self)
        except (TypeError, copy.Error):  # it holds a lock, a file or the like, which is then shared
            arrays = {name: x.copy() for name, x in vars(self).items() if isinstance(x, np.ndarray)}
            return self._with_attributes(**arrays)

    def _exact_solver(self, prox: Callable[[Array, float], Array], threads: int) -> Solver:
        """The solver for a built-in cost's exact ``prox(x, weight)``."""
        return DirectSolver(prox, lambda w: self._compute_value(w, threads), threads)

    def _checked_result(self, method: str, result: ArrayLike, like: Array) -> Array:
        """What a user's method returned, as a new native array like its argument."""
        name = f"{type(self).__name__}.{method}"
        array = numeric(f"the result of {name}", result, allow_complex=like.dtype.kind == "c")
        if array.shape != like.shape:
            raise ValueError(f"{name} returned shape {array.shape} for an argument of shape {like.shape}")
        return floating(f"the result of {name}", native(array, like.dtype), allow_complex=True).copy()

    def _multiple_of_inherited(self, like: Array) -> float | None:
        """The value over the inherited one, if that ratio is the same for all arrays like this one."""
        if "__call__" not in self._overridden:
            return 1.0
        if type(self)._compute_value is Cost._compute_value:
            return None
        rng, size = np.random.default_rng(0), float(np.abs(like).max()) or 1.0
        points = [np.asarray(scale * size * rng.random(like.shape), like.dtype) for scale in _TRIAL_SCALES]
        first, *others = [self._value_at(x, 1) / (self._compute_value(x, 1) or 1) for x in points]
        same = first > 0 and all(math.isclose(first, one, rel_tol=_SAME_RATIO) for one in others)
        return first if same else None

    def _required_multiple(self, like: Array) -> float:
        if (factor := self._multiple_of_inherited(like)) is None:
            raise NotImplementedError(
                f"{type(self).__name__} has a value of its own, so it must define subgradient(x) too"
            )
        return factor

    # What a built-in cost writes. Only the first two are required.

    def _compute_value(self, x: Array, threads: int) -> float:
        raise NotImplementedError(f"{type(self).__name__} must define __call__(x)")

    def _compute_subgradient(self, x: Array, threads: int) -> Array:
        raise NotImplementedError(f"{type(self).__name__} must define subgradient(x)")

    def _as_native(self, name: str, x: ArrayLike, threads: int) -> Array:
        """`x` checked and native. It may be the caller's own array, so it must not be written."""
        return floating(name, x, allow_complex=True, threads=threads)

    def _make_solver(self, like: Array, threads: int) -> Solver:
        return BundleSolver(lambda w: (self._value_at(w, threads), self._subgradient_at(w, threads)), threads)

    def _make_stepper(self, layout: Layout) -> Stepper:
        """What takes supporting-hyperplane steps, for one call."""
        return SubgradientStepper(
            lambda x: real_for(self, layout, x),
            self._value_at,
            self._subgradient_at,
            layout,
            self._effective_traits().reach,
        )

    def _make_batch(self, layout: Layout, size: int) -> Batch | None:
        """What solves many proxes of arrays of this size in one kernel, if that pays."""
        return None

    def _make_line_solver(self, layout: Layout) -> LineSolver | None:
        """A direct solver for a whole table of real signals, if the cost has one."""
        return None

    def _make_iterate(self, layout: Layout) -> Iterate | None:
        """Iterations towards the prox that have a bounded reach, if the cost has any."""
        return None

    def _stand_in(self) -> "Cost":
        """A cost of about the same size whose value and subgradient are quick, for tuning a solver."""
        return self

    def _quick_prox(self, x: ArrayLike, weight: ArrayLike) -> Array | None:
        """The prox of unchecked arguments so small that checking would cost most; None to decline."""
        return None

    def _known_minimiser(self, x: Array) -> Array | None:
        """A point of least cost, near `x` if there are many."""
        return None

    def _attainable_level(self, x: Array, level: Level, threads: int) -> Level:
        """`level`, raised if rounding keeps the cost of points like `x` above it."""
        return level

    def _weight_at_level(self, x: Array, level: Level, threads: int) -> float | None:
        """The weight whose prox of `x` is on the level, if it can be computed directly."""
        return None

    def _closed_projection(
        self, x: Array, value: float, level: Level, threads: int
    ) -> tuple[Array, float, Info] | None:
        """The projection of `x`, whose cost is `value`, where a formula is better than the prox."""
        return None

    def _quadratic_target(self, like: Array) -> Array | None:
        """If the cost is half the squared distance to a target: that target, in this shape and dtype."""
        return None

    def _is_plain_l1(self) -> bool:
        """Whether the cost is the ℓ1 norm of the samples, which basis pursuit minimises."""
        return False

    def _first_plan_format(self) -> int:
        """The first format of plan files that can hold the cost."""
        return 3

    # The terms of a sum take their proxes in rising order of this. Shrinking after another prox often gives
    # the sum's prox at once, as in TV + L1, or any norm + L2.
    _split_order: ClassVar[int] = 0


class Sum(Cost):
    """A weighted sum of costs, made by ``+`` and ``*``."""

    def __init__(self, parts: Sequence[tuple[float, Cost]]) -> None:
        self.parts = [(factor, term) for factor, term in parts if factor > 0]

    def __repr__(self) -> str:
        return " + ".join(f"{factor:g} * {term!r}" for factor, term in self.parts) or "0 * L1()"

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickle holds the arithmetic that makes the sum, so that it names no private class.
        if len(self.parts) > 1:
            return sum, ([Sum([part]) for part in self.parts],)
        return operator.mul, self.parts[0] if self.parts else (0.0, NAMED["l1"]())

    @property
    def traits(self) -> Traits:
        """What all terms have in common."""
        each = [term._effective_traits() for _, term in self.parts]
        orders = {one.order for one in each}
        return Traits(
            non_negative=all(one.non_negative for one in each),
            shift_invariant=all(one.shift_invariant for one in each),
            mixes_channels=all(one.mixes_channels for one in each),
            separable=all(one.separable for one in each),
            fixed_shape=any(one.fixed_shape for one in each),
            channel_axis=next((one.channel_axis for one in each if one.channel_axis is not None), None),
            order=orders.pop() if len(orders) == 1 else None,
        )

    def _summands(self) -> list[tuple[float, Cost]]:
        return list(self.parts)

    def _has_fast_prox(self) -> bool:
        return all(term._has_fast_prox() for _, term in self.parts)

    def _with_channel_axis(self, axis: int) -> Cost:
        has_one = [term._effective_traits().channel_axis is not None for _, term in self.parts]
        pairs = zip(self.parts, has_one, strict=True)
        return Sum(
            [(factor, term._with_channel_axis(axis) if own else term) for (factor, term), own in pairs]
        )

    def _runs_in_parallel(self) -> bool:
        return all(term._runs_in_parallel() for _, term in self.parts)

    def _stand_in(self) -> Cost:
        return Sum([(f * g, inner) for f, term in self.parts for g, inner in term._stand_in()._summands()])

    def _detached_copy(self) -> Cost:
        return Sum([(factor, term._detached_copy()) for factor, term in self.parts])

    def _first_plan_format(self) -> int:
        return max((term._first_plan_format() for _, term in self.parts), default=2)

    def _as_native(self, name: str, x: ArrayLike, threads: int) -> Array:
        data = super()._as_native(name, x, threads)
        for _, term in self.parts:
            data = term._as_native(name, data, threads)
        return data

    def _compute_value(self, x: Array, threads: int) -> float:
        return math.fsum(factor * term._value_at(x, threads) for factor, term in self.parts)

    def _compute_subgradient(self, x: Array, threads: int) -> Array:
        slope = np.zeros_like(x)
        for factor, term in self.parts:
            vectors.combine(1, slope, factor, term._subgradient_at(x, threads), threads, out=slope)
        return slope

    def _known_minimiser(self, x: Array) -> Array | None:
        # The best of the terms' own is a true minimiser whenever they share one, and else a low point.
        points = [point for _, term in self.parts if (point := term._minimiser_near(x)) is not None]
        return min(points, key=lambda point: self._compute_value(point, 1), default=None)

    def _weight_at_level(self, x: Array, level: Level, threads: int) -> float | None:
        if len(self.parts) != 1:
            return None
        factor, term = self.parts[0]
        weight = term._weight_at_level(x, Level(level.base / factor, level.slope / factor**2), threads)
        return None if weight is None else weight / factor

    def _make_solver(self, like: Array, threads: int) -> Solver:
        if not self.parts:
            return self._exact_solver(lambda x, weight: x.copy(), threads)
        if len(self.parts) == 1:
            factor, term = self.parts[0]
            return Shifted(term._solver_for(like, threads), factor)
        targets = [term._quadratic_target(like) for _, term in self.parts]
        squares = [
            (f, target) for (f, _), target in zip(self.parts, targets, strict=True) if target is not None
        ]
        rest = [part for part, target in zip(self.parts, targets, strict=True) if target is None]
        if squares:
            return Shifted(Sum(rest)._make_solver(like, threads), 1.0, squares)
        if not self._has_fast_prox():
            return super()._make_solver(like, threads)
        rest.sort(key=lambda part: part[1]._split_order)
        solvers = [(factor, term._solver_for(like, threads)) for factor, term in rest]
        values = [functools.partial(term._value_at, threads=threads) for _, term in rest]
        return Dykstra(solvers, values, like, threads)


def real_for(cost: Cost, layout: Layout, planar: Array) -> Array:
    """A real (channels, planes, rows, columns) array in the shape that the cost expects."""
    shaped = cost._as_native("x", layout.unplanar(planar), 1)
    if shaped.dtype.kind == "c":
        raise TypeError("cost makes the data complex, which this call does not support; use cost.prox")
    return shaped
