"""The work on one Zarr store, through Dask."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..._core import atomic
from ...denoising import Plan
from ...io._picture import Frame
from ...io._zarr import Index, Volume, copy_all_but_samples, is_store, volumes
from .._paths import check_output, naming
from ._jobs import Job
from ._smoothing import Smoothing

# Long enough for a busy scheduler to answer, and short enough that a wrong address fails soon.
_CONNECT_SECONDS = 10.0

# The sides of what is plotted of a store: rows and columns, and planes.
_PREVIEW_SIDE, _PREVIEW_DEPTH = 512, 17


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


def process(job: Job, smoothing: Smoothing) -> Plan:
    """Denoise a store, and return the plan of its first time point that has noise."""
    import zarr

    from ...dask import store

    found, first = volumes(job.input, smoothing.axes, smoothing.max_size), None
    output = Path(os.path.abspath(job.output))
    with naming(job.output):
        output.parent.mkdir(parents=True, exist_ok=True)
        if not is_store(output):
            if output.is_dir():
                raise ValueError("it is a folder that is not a Zarr store; remove it")
            check_output(output, smoothing.overwrite)
    if any(volume.reduced for volume in found) and (smoothing.plan or "sigma" in smoothing.options):
        warnings.warn("the lower pyramid levels have other noise, and are calibrated anew", stacklevel=2)
    with atomic.replacing(output, atomic.tag_of(output)) as temporary:
        copy_all_but_samples(job.input, temporary, [volume.path for volume in found])
        for volume in found:
            target = zarr.open_array(temporary / volume.path, mode="r+")
            # One time point after another, since several may share a chunk.
            for index in volume.indices():
                smoothing.checkpoint()
                plan = (None if volume.reduced else smoothing.plan) or _calibrate(volume, [index], smoothing)
                first = first if first and (first.noise.sigma or volume.reduced) else plan
                store(volume.array, target, plan, threads=smoothing.threads or 1, index=index).compute()
        if not is_store(temporary):
            raise OSError(f"another run is writing {job.output}")
    assert first is not None
    return first


def first_plan(job: Job, smoothing: Smoothing) -> Plan:
    """The plan for the time points of a store's first image."""
    volume = volumes(job.input, smoothing.axes, smoothing.max_size)[0]
    return _calibrate(volume, list(volume.indices()), smoothing)


def preview(job: Job, smoothing: Smoothing) -> Frame:
    """The middle of a store's first time point."""
    volume = volumes(job.input, smoothing.axes, smoothing.max_size)[0]
    space = [i for i, axis in enumerate(volume.axes) if axis in "ZYX"]
    index = list(next(volume.indices()))
    for i in space:
        side = _PREVIEW_SIDE if i in space[-2:] else _PREVIEW_DEPTH
        start = max(volume.array.shape[i] - side, 0) // 2
        index[i] = slice(start, start + side)
    return Frame(np.asarray(volume.array[tuple(index)]), volume.channel_axis, volume.spacing)


def _calibrate(volume: Volume, indices: list[Index], smoothing: Smoothing) -> Plan:
    import dask.array

    from ...dask import calibrate_frames

    options = {k: v for k, v in smoothing.options.items() if not (volume.reduced and k == "sigma")}
    wrap: Any = dask.array.from_array
    array = wrap(volume.array, chunks=volume.array.chunks, name=False)
    return calibrate_frames(
        len(indices),
        lambda number: array[indices[number]],
        channel_axis=volume.channel_axis,
        spacing=volume.spacing,
        **options,
    )
