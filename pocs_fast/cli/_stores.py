"""Process one store block by block, through Dask, in a way that a later run can resume."""

import contextlib
import functools
import hashlib
import itertools
import math
import os
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from .._core import atomic, progress
from .._core.info import deferring, warn
from .._core.tally import Tally
from .._version import __version__
from ..denoising import Plan
from ..denoising._calibration import UnsureWarning
from ..io._formats import is_store
from ..io._missing import holds
from ..io._picture import SPACE, Frame, Picture
from ..io._store import Store
from . import _files, _pictorial
from ._paths import Job, check_output, naming
from ._report import collecting_here, say
from ._smoothing import Done, Index, Settings, Summary, missing_values, time_points

# Long enough for a busy scheduler to answer, and short enough that a wrong address fails soon.
_CONNECT_SECONDS = 10.0
# Time points that share chunks are decoded together up to this many bytes, about what one block takes.
_SMALL_SERIES = 1 << 27


@contextlib.contextmanager
def scheduler(address: str | None, workers: int) -> Iterator[None]:
    """Make Dask compute on the cluster at `address`, or else on local threads."""
    import dask.config

    if address is None:
        with dask.config.set(scheduler="threads", num_workers=workers):
            yield
        return
    import distributed

    connect: Any = distributed.Client
    try:
        client = connect(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except Exception as error:
        raise OSError(f"--scheduler {address}: cannot connect to a Dask scheduler: {error}") from error
    with client, dask.config.set(scheduler=client.get):
        yield


@contextlib.contextmanager
def _own_threads() -> Iterator[None]:
    """Wait for the local tasks that are running when the block ends. After a failure Dask does not."""
    import dask.config

    if dask.config.get("scheduler", None) != "threads":
        yield
        return
    workers = dask.config.get("num_workers", None)
    with ThreadPoolExecutor(workers, initializer=collecting_here()) as pool, dask.config.set(pool=pool):
        yield


def _fingerprint(store: Path, settings: str) -> str:
    """A name that changes with the release, the settings, and the size or time of any file of a store."""
    digest = hashlib.sha256(repr((__version__, os.path.realpath(store), settings)).encode())
    for path in _files_of(store):
        status = os.stat(path)
        digest.update(repr((os.path.relpath(path, store), status.st_size, status.st_mtime_ns)).encode())
    return digest.hexdigest()[:32]


def _files_of(store: Path) -> Iterator[str | Path]:
    """The files of a store in a fixed order. It may be a single file."""
    if store.is_file():
        yield store
    for folder, folders, names in os.walk(store, followlinks=True):
        folders.sort()
        yield from (os.path.join(folder, name) for name in sorted(names))


class _Draft:
    """The unfinished output for one input and one set of options, and a journal of its finished blocks."""

    def __init__(self, folder: Path, resumable: bool) -> None:
        self._journal = folder / "journal"
        #: The result.
        self.store = folder / "store"
        #: Whether an earlier run made all of the result but its samples.
        self.resumed = resumable and self._journal.is_dir() and self.store.exists()

    def begin(self) -> None:
        """Record that the metadata, and the members that stay as they are, have been copied."""
        self._journal.mkdir()

    def frame(self, array: int, number: int) -> tuple[Path, Path]:
        """Where a frame's plan is kept, and the folder for the markers of its finished blocks."""
        folder = self._journal / str(array) / str(number)
        (folder / "blocks").mkdir(parents=True, exist_ok=True)
        return folder / "plan.json", folder / "blocks"

    def worth_keeping(self) -> bool:
        """Whether a later run could skip anything."""
        return self.store.exists() and any(self._journal.glob("*/*/blocks/*"))


@contextlib.contextmanager
def _drafting(workspace: Path, name: str, resumable: bool) -> Iterator[_Draft]:
    """The draft with this fingerprint. Any other is deleted, and so is this one unless it can be resumed."""
    draft = _Draft(workspace / name, resumable)
    for entry in list(workspace.iterdir()):
        if entry.name != name or not draft.resumed:
            atomic.remove(entry)
    (workspace / name).mkdir(exist_ok=True)
    try:
        yield draft
    finally:
        if not draft.worth_keeping():
            atomic.remove(workspace / name)


def process(job: Job, smoothing: Settings) -> Done:
    """Denoise a store."""
    store = _inspected(job, smoothing)
    if smoothing.on_cluster and not store.format.independent_chunks:
        raise ValueError(f"a cluster cannot write a {store.format.name} store; leave out --scheduler")
    pictures = smoothing.chosen(store.contents.pictures)
    members, output = [picture.member for picture in pictures], Path(os.path.abspath(job.output))
    with naming(job.output):
        output.parent.mkdir(parents=True, exist_ok=True)
    with atomic.resumable(output, _waiting(job, smoothing)) as workspace:
        with naming(job.output):
            check_output(output, smoothing.overwrite, store.format)
        store.warn_of_copies(members)
        if smoothing.plan or "sigma" in smoothing.options:
            _warn_of_other_noise(pictures)
        settings = _settings(smoothing, pictures, workspace)
        name = _fingerprint(job.input, settings)
        with _drafting(workspace, name, store.format.independent_chunks) as draft:
            if draft.resumed:
                say(f"{job.output}: going on from where an earlier run stopped")
            else:
                typed = [] if smoothing.dtype is None else [smoothing.dtype]
                store.backend.copy_without_samples(store.root, draft.store, members, *typed)
                draft.begin()
            first, tally = _fill(store, draft, pictures, smoothing)
            if _fingerprint(job.input, settings) != name:
                atomic.remove(draft.store)
                raise OSError("it changed while it was being denoised")
            if not is_store(draft.store):  # the file system's locks do not reach the other machine
                raise OSError(f"another run is writing {job.output}")
            atomic.publish(draft.store, output, workspace)
    return Done(first, pictures, None if draft.resumed else tally)


def _inspected(job: Job, smoothing: Settings) -> Store:
    """Open a store, and move the arrays whose samples are labels from its pictures to those it skips."""
    store = Store(job.input, smoothing.max_size, smoothing.axes, smoothing.selection)
    pictures: list[Picture] = []
    for picture in store.contents.pictures:
        if picture.reduced:  # a lower pyramid level follows its full resolution
            pictures.append(
                replace(picture, nodata=pictures[-1].nodata, skip_reason=pictures[-1].skip_reason)
            )
        else:
            pictures.append(_pictorial.inspected(picture, smoothing))
    store.contents.skipped |= {one.member: one.skip_reason for one in pictures if one.skip_reason}
    store.contents.pictures = [one for one in pictures if not one.skip_reason]
    store.require_pictures()
    return store


def _plan(smoothing: Settings, picture: Picture, index: Index, saved: Path) -> Any:
    """A time point's plan. Lower pyramid levels do not warn of unsure noise: a remedy affects all levels."""
    if not picture.reduced:
        return smoothing.for_store(picture, index, saved)
    with deferring() as raised:
        plan = smoothing.for_store(picture, index, saved)
    for message, category in raised:
        if category is not UnsureWarning:
            warn(message, category)
    return plan


def _warn_of_other_noise(pictures: list[Picture]) -> None:
    """Say where one plan, or one sigma, cannot be right for all of a store."""
    if any(picture.reduced for picture in pictures):
        warnings.warn("the lower pyramid levels have other noise, and are calibrated anew", stacklevel=2)
    if len({picture.own for picture in pictures}) > 1:
        warnings.warn(
            "its variables differ in units or packing, yet all get one noise level; "
            "leave out --plan, --save-plan and --sigma to calibrate each",
            stacklevel=2,
        )


def _waiting(job: Job, smoothing: Settings) -> Callable[[], None]:
    """What to do while another run has the output: say so once, and heed Ctrl-C."""
    tell = functools.cache(lambda: say(f"{job.output}: waiting for another run that is writing it"))

    def wait() -> None:
        tell()
        smoothing.checkpoint()

    return wait


def _settings(smoothing: Settings, pictures: list[Picture], workspace: Path) -> str:
    """All that decides the result, the input's own files aside."""
    # An array that is named by itself takes its meaning from its group.
    meaning = [
        (picture.member, picture.axes, picture.spacing, picture.nodata, smoothing.dtype)
        for picture in pictures
    ]
    options = smoothing.settings()
    if smoothing.plan is None:
        return repr((meaning, options))
    smoothing.plan.save(saved := workspace / "plan.json")
    plan = saved.read_bytes()
    saved.unlink()
    return repr((meaning, plan, options if any(picture.reduced for picture in pictures) else None))


def _fill(store: Store, draft: _Draft, pictures: list[Picture], smoothing: Settings) -> tuple[Summary, Tally]:
    """Write the blocks that the draft lacks. Returns the plan of the first time point that has noise."""
    from ..dask import _store_series

    first: Summary | None = None
    tally = Tally()
    for position, picture in enumerate(pictures):
        numbers, missing = itertools.count(), _missing(picture, smoothing.dtype)
        with store.backend.writing(draft.store, picture.member) as target, _own_threads():
            if _is_done_whole(picture, smoothing):
                own = replace(smoothing, nodata="none")  # `_inspected` has settled what is missing
                whole = store.loaded(picture).retyped(target.dtype)
                (result,), done = _files.in_memory([whole], own, keeps_format=True)
                target[...] = result.data
                first, tally = first or done.summary, tally.plus(done.tally or Tally())
                continue
            for series in _series(picture):
                plans = []
                for source, index in _calibration_sources(picture, series):
                    smoothing.checkpoint()
                    progress.report("frame", (number := next(numbers)) + 1, None)
                    saved, blocks = draft.frame(position, number)
                    plans.append(_plan(smoothing.for_picture(picture), source, index, saved))
                    first = first if first and (first.noise.sigma or picture.reduced) else plans[-1]
                journal = blocks if store.format.independent_chunks else None
                try:
                    work = _store_series(
                        picture.data,
                        target,
                        plans,
                        smoothing.threads or 1,
                        series,
                        missing,
                        journal,
                        not picture.reduced,
                    )
                except ValueError as error:
                    raise ValueError(
                        f"the plan does not fit {picture.member or 'the array'}: {error}"
                    ) from error
                with _counting(len(work.dask) - 1):
                    written = work.compute() or ()
                tally = functools.reduce(Tally.plus, [one for one, _ in written], tally)
                for warning in dict.fromkeys(one for _, raised in written for one in raised):
                    warn(*warning)
    assert first is not None
    return first, tally


def _is_done_whole(picture: Picture, smoothing: Settings) -> bool:
    """Whether an array holds signals that get the exact method, which cannot work block by block."""
    from ..dask import _iterates

    if not smoothing.makes_plans or sum(axis in SPACE for axis in picture.axes) > 1:
        return False
    if smoothing.plan:
        return smoothing.plan.method == "exact"
    return _iterates(smoothing.options.get("cost"))


def _missing(picture: Picture, dtype: np.dtype[Any] | None) -> tuple[float, ...] | None:
    """The values that mark missing samples. No sample may have one that the output's dtype cannot hold."""
    from ..dask._reading import as_dask

    values = missing_values(picture)
    if values is None or dtype is None or dtype.kind == "f":
        return values
    if lost := [value for value in values if not holds(dtype, value)]:
        array = as_dask(picture.data)
        if (~np.isfinite(array) | np.isin(array, lost)).any().compute():
            raise ValueError(
                f"{picture.member or 'it'} has missing samples, which {dtype.name} cannot mark; "
                "pass --dtype float32"
            )
    return tuple(value for value in values if holds(dtype, value)) or None


def _series(picture: Picture) -> Iterator[tuple[range | slice, ...]]:
    """The index of each run of time points that share their chunks."""
    array: Any = picture.data
    sides = zip(picture.axes, array.shape, getattr(array, "shards", None) or array.chunks, strict=True)
    spans: list[list[range | slice]] = [
        [range(n)[at : at + step] for at in range(0, n, step)] if axis == "T" else [slice(None)]
        for axis, n, step in sides
    ]
    return itertools.product(*spans)


def _calibration_sources(
    picture: Picture, series: tuple[range | slice, ...]
) -> Iterator[tuple[Picture, Index]]:
    """What to calibrate each time point of a series on. A small series is decoded once, and not for each."""
    points: list[Any] = [at if isinstance(at, range) else [at] for at in series]
    shape = [
        len(at) if isinstance(at, range) else n for at, n in zip(series, picture.data.shape, strict=True)
    ]
    if math.prod(map(len, points)) == 1 or math.prod(shape) * picture.data.dtype.itemsize > _SMALL_SERIES:
        return ((picture, index) for index in itertools.product(*points))
    box = tuple(slice(at.start, at.stop) for at in series)
    held = replace(picture, data=picture.data[box])
    return ((held, index) for index in time_points(held))


def _counting(blocks: int) -> Any:
    """A context that reports the blocks which local threads finish. A cluster has its own dashboard."""
    from dask.callbacks import Callback

    numbers, callback = itertools.count(1), cast(Any, Callback)
    return callback(posttask=lambda *_: progress.report("block", min(next(numbers), blocks), blocks))


def first_plan(job: Job, smoothing: Settings) -> Plan:
    """The plan for the time points of a store's first image."""
    picture = (store := _inspected(job, smoothing)).contents.pictures[0]
    if _is_done_whole(picture, smoothing):
        return smoothing.calibrate(list(store.loaded(picture).frames()))
    return smoothing.calibrate_store(picture, list(time_points(picture)))


def preview(job: Job, smoothing: Settings) -> tuple[Picture, Frame]:
    """A store's first image, and the middle of its first time point."""
    picture = _inspected(job, smoothing).contents.pictures[0]
    return picture, _pictorial.crop(picture)
