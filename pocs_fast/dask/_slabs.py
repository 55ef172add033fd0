"""Reconstruct a stack of sinograms slab by slab."""

import contextlib
import functools
import itertools
import math
import os
import sys
from collections.abc import Mapping
from typing import Any

import dask
import dask.array as da
import numpy as np

from .. import _options
from .._core import checks, progress
from .._core.arrays import working_dtype
from .._core.info import deferring, warn
from .._core.operator import structure_of
from .._core.parallel import inheriting, resolve
from .._core.types import Array
from ..costs import TV, Cost
from ..sensing import Radon, _problem, _stack
from ..sets import system_of
from . import _reading

_DEFAULTS = {"sigma": 0.0, "alpha": 1.0, "refine": False} | dict.fromkeys(
    ("weight", "mask", "bounds", "tol", "max_iter")
)


def reconstruct(
    radon: Radon,
    sinograms: Any,
    cost: Cost | str | None = "tv",
    *,
    slab: int = 16,
    overlap: int = 4,
    out: Any = None,
    threads: int = 1,
    progress: bool = False,
    **options: Any,
) -> Any:
    """Calibrate on a few slices, then reconstruct a stack lazily, slab by slab.

    Each task reads one slab with its overlap, so memory does not grow with the number of slices. It finds
    that slab's dead detectors, stripes and outliers as `pocs_fast.reconstruct` does, and warns of them.

    Parameters
    ----------
    radon : Radon
        The geometry of one slice, or of the whole stack.
    sinograms : array
        Line integrals, as (slices, views, detectors): a Dask, Zarr or NumPy array, or an HDF5 dataset. On a
        cluster, each worker opens an HDF5 dataset's file itself.
    cost, **options
        As for `pocs_fast.reconstruct`: `sigma`, `alpha`, `weight`, `mask`, `bounds`, `refine`, `tol` and
        `max_iter`. For noisy data pass ``sigma="auto"``. Arrays among them may be Dask arrays, but for
        `bounds`.
    slab : int
        The slices that one task delivers.
    overlap : int
        The slices on either side that it also solves for, and then drops.
    out : array, optional
        A Zarr array, an HDF5 dataset or any array of the result's shape. With it, the work is done at once,
        and this process writes each slab as it arrives.
    threads : int
        For each task; Dask runs several tasks at once.
    progress : bool
        Show a bar for the calibration, and with `out` one for the slabs.

    Returns
    -------
    dask.array.Array or the type of `out`
        Of shape (slices, rows, columns), with a chunk for each slab; or `out`.

    Raises
    ------
    ValueError
        If the shapes disagree, or an option needs the whole stack.

    See Also
    --------
    pocs_fast.reconstruct

    Examples
    --------
    >>> import pocs_fast.dask
    >>> A = pf.Radon((40, 16, 16), np.linspace(0, np.pi, 20, endpoint=False))
    >>> y = np.random.default_rng(0).normal(A @ np.ones(A.shape[1]), 0.5).reshape(A.dimsd)
    >>> pocs_fast.dask.reconstruct(A, y, sigma="auto").chunks[0]
    (16, 16, 8)
    """
    slab, shown = checks.count("slab", slab), checks.flag("progress", progress)
    if checks.integer("overlap", overlap) < 0:
        raise ValueError(f"overlap must be zero or more, not {overlap}")
    job = _Job(radon, sinograms, {"cost": cost, "threads": resolve(threads), **_known(options)})
    if out is not None and tuple(out.shape) != job.shape:
        raise ValueError(f"out has shape {tuple(out.shape)} but the result has {job.shape}")
    if out is not None and np.dtype(out.dtype).kind != "f":
        raise TypeError(f"out must hold floating-point numbers, not {out.dtype}")
    calibration = job.calibrate(shown)
    spans = [slice(*ends) for ends in itertools.pairwise([*range(0, job.shape[0], slab), job.shape[0]])]
    tasks = [job.task(calibration, span, overlap) for span in spans]
    if out is not None:
        _write(tasks, spans, out, shown)
        return out
    shapes = [(span.stop - span.start, *job.shape[1:]) for span in spans]
    return da.concatenate([da.from_delayed(*pair, job.dtype) for pair in zip(tasks, shapes, strict=True)])


def _known(options: dict[str, Any]) -> dict[str, Any]:
    for name in ("callback", "full_output", "x0", "axes", "shape"):
        if (value := options.pop(name, None)) is not None and value is not False:
            raise ValueError(
                f"{name} cannot be used in slabs; use pf.reconstruct on a part that fits in memory"
            )
    if unknown := sorted(set(options) - set(_DEFAULTS)):
        raise TypeError(f"{unknown[0]} is not an option of reconstruct")
    return _DEFAULTS | options | dict.fromkeys(_problem.OF_THE_WHOLE)


class _Job:
    """A stack with its options, from which any slices can be posed as a problem."""

    def __init__(self, radon: Radon, sinograms: Any, given: dict[str, Any]) -> None:
        if not isinstance(radon, Radon) or structure_of(radon) is None:
            raise TypeError(f"radon must be a pf.Radon, whose slices are apart, not a {type(radon).__name__}")
        array, own = _reading.as_dask(sinograms), radon.dimsd
        if array.ndim != 3 or array.shape[-len(own) :] != own:
            wanted = own if len(own) == 3 else ("slices", *own)
            hint = "; a scanner's (views, slices, detectors) need .swapaxes(0, 1)" * (
                array.shape[:1] == own[-2:-1]
            )
            raise ValueError(f"sinograms has shape {array.shape} but radon's have {wanted}{hint}")
        if array.dtype.kind == "c":
            raise TypeError("sinograms is complex; reconstruct its real and imaginary parts")
        self._radon, self.shape, self.dtype = (
            radon,
            (len(array), *radon.dims[-2:]),
            working_dtype(array.dtype),
        )
        checked = _options.check(self.shape, given, TV())
        if not checked.cost._effective_traits().separable:
            raise ValueError(
                "this cost cannot be done in slabs, as its traits do not say that it is separable"
            )
        self._given, self._bounds = (
            given | {"cost": checked.candidates or checked.cost._detached_copy()},
            checked.bounds,
        )
        self._array, self._store = array, _reading.store_of(sinograms)
        self._spread = {
            name: _spread(name, given[name], array.shape)
            for name in ("mask", "sigma")
            if np.ndim(given[name])
        }

    def _options_of(self, span: slice) -> dict[str, Any]:
        own = {name: whole[span] for name, whole in self._spread.items()}
        return (
            self._given
            | own
            | {"bounds": self._bounds and tuple(self._bounds.within((span, slice(None), slice(None))))}
        )

    def calibrate(self, shown: bool) -> _stack.Calibration:
        """Read a few slices, and calibrate on them with all the threads that there are."""

        def read(numbers: Array) -> Array:
            mask = self._spread.get("mask")
            some, valid = dask.compute(self._array[numbers], True if mask is None else mask[numbers])
            return np.nan_to_num(np.where(valid, np.ma.filled(some, 0), 0), posinf=0, neginf=0)

        span = _stack.typical_slices(self.shape[0], self.shape[1] * self.shape[2], read)
        y, given = dask.compute(self._array[span], self._options_of(span))
        with inheriting(threads := resolve(None)), progress.bar(shown):
            return _problem.calibrate_on(
                self._radon._with_slices(len(y)), y, given | {"threads": threads}, math.prod(self.shape)
            )

    def task(self, calibration: _stack.Calibration, span: slice, overlap: int) -> Any:
        """The lazy result of these slices."""
        wide = slice(max(span.start - overlap, 0), min(span.stop + overlap, self.shape[0]))
        given = self._options_of(wide)
        lazy = {name: given.pop(name) for name in self._spread}
        # A task reads a store itself. Sharing its chunks instead would hold all that overlap in memory.
        read = None if self._store is None else functools.partial(_read, self._store, wide)
        radon = self._radon._with_slices(wide.stop - wide.start)
        work = functools.partial(_solve, radon, calibration, given, span, wide.start, read)
        return dask.delayed(work, name=f"reconstruct-{os.urandom(12).hex()}", pure=False)(
            self._array[wide] if read is None else None, **lazy
        )


def _spread(name: str, given: Any, shape: tuple[int, ...]) -> Any:
    try:
        return da.broadcast_to(
            given
            if isinstance(given, da.Array)
            else _reading.as_dask(given if hasattr(given, "shape") else np.asarray(given)),
            shape,
        )
    except ValueError:
        raise ValueError(f"{name} has shape {np.shape(given)}, which does not broadcast to {shape}") from None


def _read(store: Any, span: slice) -> Any:
    return store[span]


def _solve(
    radon: Radon,
    calibration: _stack.Calibration,
    given: Mapping[str, Any],
    span: slice,
    first: int,
    read: Any,
    y: Any,
    **arrays: Any,
) -> Array:
    with deferring() as warnings, inheriting(given["threads"]):
        posed = _problem.pose(radon, system_of(radon), y if read is None else read(), {**given, **arrays})
        x = _problem.solve_posed(posed, calibration, first)[0]
    for message, category in warnings:
        _warn_caller(f"{message} (in slices {span.start} to {span.stop - 1})", category)
    return x[span.start - first : span.stop - first].copy()


def _client() -> Any:
    """The client of a cluster, if there is one."""
    with contextlib.suppress(KeyError, ValueError):
        return sys.modules["distributed"].get_client()
    return None


def _warn_caller(message: str, category: type[Warning]) -> None:
    try:
        (distributed := sys.modules["distributed"]).get_worker()
    except (KeyError, ValueError):
        warn(message, category)
    else:
        distributed.warn(message, category)


def _write(tasks: list[Any], spans: list[slice], out: Any, shown: bool) -> None:
    """Compute as many slabs at a time as there are workers, so that none waits in memory for long."""
    client = _client()
    count = max(
        sum(client.nthreads().values()) if client else dask.config.get("num_workers", None) or resolve(None),
        1,
    )
    with progress.bar(shown, "slabs"):
        for first in range(0, len(tasks), count):
            for number, result in enumerate(dask.compute(*tasks[first : first + count]), first):
                out[spans[number]] = result
                progress.cycle(functools.partial(int, len(tasks) - number - 1))
