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

from .._core import atomic, progress
from .._version import __version__
from ..denoising import Plan
from ..io._cf import MEANING
from ..io._picture import Frame
from ..io._zarr import copy_all_but_samples, warn_of_copies
from ..io._zarr_contents import Contents, Index, Volume, contents, is_store
from ..noise._estimate import UNSURE
from . import _pictorial
from ._paths import Job, OutputExistsError, check_output, naming
from ._report import collecting, say
from ._smoothing import Settings, Summary

# Long enough for a busy scheduler to answer, and short enough that a wrong address fails soon.
_CONNECT_SECONDS = 10.0
# In bytes: about what one block takes while it is denoised.
_SMALL_SERIES = 1 << 27

# Zarr writes a chunk under a name that ends so, and then renames it.
_UNFINISHED_CHUNK = "*.partial"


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
    with ThreadPoolExecutor(dask.config.get("num_workers", None)) as pool, dask.config.set(pool=pool):
        yield


def _fingerprint(store: Path, settings: str) -> str:
    """A name that changes with the release, the settings, and the size or time of any file of a store."""
    digest = hashlib.sha256(repr((__version__, os.path.realpath(store), settings)).encode())
    for folder, folders, names in os.walk(store, followlinks=True):
        folders.sort()
        for name in sorted(names):
            path = os.path.join(folder, name)
            status = os.stat(path)
            digest.update(repr((os.path.relpath(path, store), status.st_size, status.st_mtime_ns)).encode())
    return digest.hexdigest()[:32]


class _Draft:
    """The work done so far on one input with one set of options."""

    def __init__(self, folder: Path) -> None:
        self._journal = folder / "journal"
        #: The result.
        self.store = folder / "store"
        #: Whether an earlier run made all of the result but its samples.
        self.resumed = self._journal.is_dir() and self.store.is_dir()

    def begin(self) -> None:
        """Record that the metadata, and the members that stay as they are, have been copied."""
        self._journal.mkdir()

    def frame(self, volume: int, number: int) -> tuple[Path, Path]:
        """Where a frame's plan is kept, and the folder for the markers of its finished blocks."""
        folder = self._journal / str(volume) / str(number)
        (folder / "blocks").mkdir(parents=True, exist_ok=True)
        return folder / "plan.json", folder / "blocks"

    def sweep(self, path: str) -> None:
        """Delete the half-written chunks that a killed run left in an array."""
        for chunk in list((self.store / path).rglob(_UNFINISHED_CHUNK)) if self.resumed else ():
            chunk.unlink()

    def worth_keeping(self) -> bool:
        """Whether a later run could skip anything."""
        return self.store.is_dir() and any(self._journal.glob("*/*/blocks/*"))


@contextlib.contextmanager
def _drafting(workspace: Path, name: str) -> Iterator[_Draft]:
    """The draft with this fingerprint. Any other is deleted, and so is this one unless it can be resumed."""
    draft = _Draft(workspace / name)
    for entry in list(workspace.iterdir()):
        if entry.name != name or not draft.resumed:
            atomic.remove(entry)
    (workspace / name).mkdir(exist_ok=True)
    try:
        yield draft
    finally:
        if not draft.worth_keeping():
            atomic.remove(workspace / name)


def process(job: Job, smoothing: Settings) -> Summary:
    """Denoise a store, and return the plan of its first time point that has noise."""
    listing = _pictures(job, smoothing)
    volumes = smoothing.chosen(listing.volumes)
    paths, output = [volume.path for volume in volumes], Path(os.path.abspath(job.output))
    with naming(job.output):
        output.parent.mkdir(parents=True, exist_ok=True)
    with atomic.resumable(output, _waiting(job, smoothing)) as workspace:
        with naming(job.output):
            _check_output(output, smoothing.overwrite)
        warn_of_copies(job.input, paths, listing)
        if smoothing.plan or "sigma" in smoothing.options:
            _warn_of_other_noise(volumes)
        settings = _settings(smoothing, volumes, workspace)
        name = _fingerprint(job.input, settings)
        with _drafting(workspace, name) as draft:
            if draft.resumed:
                say(f"{job.output}: going on from where an earlier run stopped")
            else:
                copy_all_but_samples(job.input, draft.store, paths)
                draft.begin()
            with _own_threads():
                first = _fill(draft, volumes, smoothing)
            if _fingerprint(job.input, settings) != name:
                atomic.remove(draft.store)
                raise OSError("it changed while it was being denoised")
            if not is_store(draft.store):  # the file system's locks do not reach the other machine
                raise OSError(f"another run is writing {job.output}")
            atomic.publish(draft.store, output, workspace)
    return first


def _pictures(job: Job, smoothing: Settings) -> Contents:
    """What a store holds, once the samples have had their say."""
    listing = contents(job.input, smoothing.axes, smoothing.max_size)
    judged: list[Volume] = []
    for volume in listing.volumes:
        if volume.reduced:  # it is what its full resolution is
            volume = replace(volume, fills=judged[-1].fills, unfit=judged[-1].unfit)
        judged.append(volume if volume.reduced else _pictorial.judged(volume, smoothing))
    listing.left |= {volume.path: volume.unfit for volume in judged if volume.unfit}
    listing.volumes = [volume for volume in judged if not volume.unfit]
    listing.require_volumes()
    return listing


def _check_output(output: Path, overwrite: bool) -> None:
    if is_store(output):
        if not overwrite:
            raise OutputExistsError("it exists; pass --overwrite to replace it")
    elif output.is_dir():
        raise ValueError("it is a folder that is not a Zarr store; remove it")
    elif output.exists():
        raise ValueError("it is a file, not a Zarr store; remove it")
    else:
        check_output(output, overwrite)


def _plan(smoothing: Settings, volume: Volume, index: Index, saved: Path) -> Any:
    """A time point's. A doubt of a lower pyramid level is not said, as its remedy would change them all."""
    if not volume.reduced:
        return smoothing.for_store(volume, index, saved)
    messages: list[str] = []
    with collecting(messages):
        plan = smoothing.for_store(volume, index, saved)
    for message in messages:
        if not message.startswith(UNSURE):
            warnings.warn(message, stacklevel=2)
    return plan


def _warn_of_other_noise(volumes: list[Volume]) -> None:
    """Say where one plan, or one sigma, cannot be right for all of a store."""
    if any(volume.reduced for volume in volumes):
        warnings.warn("the lower pyramid levels have other noise, and are calibrated anew", stacklevel=2)
    if len({repr([volume.array.attrs.get(key) for key in MEANING]) for volume in volumes}) > 1:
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


def _settings(smoothing: Settings, volumes: list[Volume], workspace: Path) -> str:
    """All that decides the result, the input's own files aside."""
    # An array that is named by itself takes its meaning from its group.
    meaning = [(volume.path, volume.axes, volume.spacing, volume.fills) for volume in volumes]
    options = smoothing.settings()
    if smoothing.plan is None:
        return repr((meaning, options))
    smoothing.plan.save(saved := workspace / "plan.json")
    plan = saved.read_bytes()
    saved.unlink()
    return repr((meaning, plan, options if any(volume.reduced for volume in volumes) else None))


def _fill(draft: _Draft, volumes: list[Volume], smoothing: Settings) -> Summary:
    """Write the blocks that the draft lacks."""
    import zarr

    from ..dask import _store_series

    first: Summary | None = None
    for position, volume in enumerate(volumes):
        target, numbers = zarr.open_array(draft.store / volume.path, mode="r+"), itertools.count()
        for series in volume.series():
            plans = []
            for source, index in _time_points(volume, series):
                smoothing.checkpoint()
                progress.report("frame", (number := next(numbers)) + 1, None)
                saved, journal = draft.frame(position, number)
                plans.append(_plan(smoothing, source, index, saved))
                first = first if first and (first.noise.sigma or volume.reduced) else plans[-1]
            try:
                work = _store_series(
                    volume.array, target, plans, smoothing.threads or 1, series, volume.missing, journal
                )
            except ValueError as error:
                raise ValueError(f"the plan does not fit {volume.path or 'the array'}: {error}") from error
            with _counting(len(work.dask) - 1):
                work.compute()
        draft.sweep(volume.path)
    assert first is not None
    return first


def _time_points(volume: Volume, series: tuple[range | slice, ...]) -> Iterator[tuple[Volume, Index]]:
    """What to calibrate each time point of a series on. A small series is decoded once, and not for each."""
    points: list[Any] = [at if isinstance(at, range) else [at] for at in series]
    shape = [
        len(at) if isinstance(at, range) else n for at, n in zip(series, volume.array.shape, strict=True)
    ]
    if math.prod(map(len, points)) == 1 or math.prod(shape) * volume.array.dtype.itemsize > _SMALL_SERIES:
        return ((volume, index) for index in itertools.product(*points))
    box = tuple(slice(at.start, at.stop) for at in series)
    held = replace(volume, array=volume.array[box])
    return ((held, index) for index in held.indices())


def _counting(blocks: int) -> Any:
    """A context that reports the blocks which local threads finish. A cluster has its own dashboard."""
    from dask.callbacks import Callback

    numbers, callback = itertools.count(1), cast(Any, Callback)
    return callback(posttask=lambda *_: progress.report("block", min(next(numbers), blocks), blocks))


def first_plan(job: Job, smoothing: Settings) -> Plan:
    """The plan for the time points of a store's first image."""
    volume = _pictures(job, smoothing).volumes[0]
    return smoothing.calibrate_store(volume, list(volume.indices()))


def preview(job: Job, smoothing: Settings) -> Frame:
    """The middle of a store's first time point."""
    return _pictorial.glimpse(_pictures(job, smoothing).volumes[0])
