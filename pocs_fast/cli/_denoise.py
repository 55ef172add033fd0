"""The `denoise` command, and the run over many inputs, with its saved plan and its plot."""

import argparse
import contextlib
import filecmp
import functools
import itertools
import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from .._core import atomic, extras
from .._core.info import deferring
from .._core.parallel import split_cores
from ..costs._names import names
from ..denoising import Noise, Plan
from ..io import _formats
from ..io._picture import Frame
from . import _files, _options, _stores, _workers
from ._paths import Census, Job, Jobs, check_output, naming
from ._report import cause, collecting, reporting, routing_warnings, say
from ._smoothing import Settings

# How long jobs have, after Ctrl-C, to clear their temporary files away.
_GRACE_SECONDS = 2.0

T = TypeVar("T")


def add_commands(subparsers: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    """Add `denoise`."""
    parser = subparsers.add_parser("denoise", help="denoise pictures, stores or folders of them")
    _options.add_paths(parser)
    group = parser.add_argument_group("smoothing")
    add = group.add_argument
    _options.add_strength(group)
    _options.add_refine(group, None)
    add(
        "--cost",
        choices=[*names(), "auto"],
        help="the cost that is lowered (default tv); auto also chooses the order of smoothness",
    )
    _options.add_outliers(group)
    add(
        "--rician", action="store_true", default=None, help="magnitude MRI: also remove the background's bias"
    )
    add(
        "--white", action="store_true", default=None, help="take the noise for white, and in doubt for strong"
    )
    add("--plan", type=Path, metavar="FILE", help="smooth everything as this saved plan says")
    add(
        "--save-plan", type=Path, metavar="FILE", help="calibrate once, on the first input, and save the plan"
    )
    _options.add_running(group := parser.add_argument_group("running"))
    group.add_argument("--scheduler", metavar="ADDRESS", help="denoise stores on this Dask cluster")
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> int:
    _options.check(args)
    return run_batch(args, Settings.of(args), {})


def run_batch(args: argparse.Namespace, smoothing: Settings, others: dict[str, Path]) -> int:
    """Do every input, and return the exit code. `others` are more files that must not be overwritten."""
    jobs = Jobs(args.inputs, args.output, args.overwrite, smoothing.selection)
    census = _prepare(args, jobs, others)
    with contextlib.ExitStack() as stack:
        stack.enter_context(routing_warnings())
        stack.enter_context(_interruptible(smoothing.stop, args.owns_process))
        workers, threads = split_cores(args.jobs, args.threads)
        if census.stores:
            stack.enter_context(_stores.scheduler(args.scheduler, workers))
        if args.save_plan:
            smoothing = replace(smoothing, plan=_save_plan(args.save_plan, jobs, smoothing))
        if args.plot:
            _plot(args.plot, jobs, smoothing)
        for_stores = replace(smoothing, threads=(args.threads or 1) if args.scheduler else threads)
        if census.pending < workers:
            workers, threads = split_cores(max(census.pending, 1), args.threads)
        for_files = replace(smoothing, threads=threads)

        ledger = _workers.Ledger()
        on_stores = functools.partial(map, functools.partial(ledger.attempt, smoothing=for_stores))
        working = stack.enter_context(contextlib.ExitStack())
        on_files = working.enter_context(_workers.for_files(for_files, workers, census, ledger))
        report = stack.enter_context(reporting(args.report, census))
        try:
            with working:
                for are_stores, group in itertools.groupby(jobs, lambda job: job.kind == "store"):
                    # Dask spreads a store over all the workers, so stores take turns.
                    for outcome in (on_stores if are_stores else on_files)(ledger.handing_out(group)):
                        report.add(outcome)
                        ledger.close(outcome)
        except KeyboardInterrupt:
            for outcome in ledger.unreported():
                report.add(outcome)
            raise
    return 1 if report.counts["failed"] or not report.counts.total() else 0


def _prepare(args: argparse.Namespace, jobs: Jobs, others: dict[str, Path]) -> Census:
    """Make every check that needs no samples, and the output folder."""
    named = {"--report": args.report, "--plot": args.plot, "--save-plan": args.save_plan, "--plan": args.plan}
    census = jobs.check({option: path for option, path in (named | others).items() if path})
    for extra in sorted(census.extras):
        extras.require(extra)
    if args.scheduler and not census.stores:
        raise ValueError(
            f"--scheduler is for {_formats.names(_formats.StoreFormat)} stores, and no input is one"
        )
    if args.plot:
        _check_plot(args.plot)
    if not jobs.single:
        with naming(args.output):
            args.output.mkdir(parents=True, exist_ok=True)
    for path in filter(None, (args.plot, args.save_plan)):
        with naming(path):
            check_output(path, overwrite=True)
    return census


@contextlib.contextmanager
def _interruptible(stop: threading.Event, owns_process: bool) -> Iterator[None]:
    """Set `stop` on Ctrl-C, before anything waits for the jobs, and when the block ends."""

    def interrupt(*_: object) -> None:
        stop.set()
        if owns_process:  # a thread cannot be stopped within a frame, and Python would wait for it
            timer = threading.Timer(_GRACE_SECONDS, os._exit, [130])
            timer.daemon = True
            timer.start()
        raise KeyboardInterrupt

    in_main = threading.current_thread() is threading.main_thread()
    ours = in_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if ours:
        signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        stop.set()
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)


def _check_plot(path: Path) -> None:
    """Raise unless matplotlib can write this file."""
    from matplotlib.backend_bases import FigureCanvasBase

    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(
            f"--plot {path}: the suffix must be one that matplotlib writes, such as .png or .pdf"
        )


def _save_plan(path: Path, jobs: Iterable[Job], smoothing: Settings) -> Plan:
    """Calibrate on the first input that is not blank, done or not, so that a resumed run agrees."""
    blank: list[Plan] = []
    messages: list[str] = []

    def calibrate(job: Job) -> Plan:
        messages.clear()
        if job.kind == "store":
            plan = _stores.first_plan(job, smoothing)
        else:
            frames = _files.frames(job, smoothing)[1]
            if not any(frame.mask is None or frame.mask.any() for frame in frames):
                raise ValueError("it has no finite sample that is not marked as missing")
            plan = smoothing.calibrate(frames)
        if not plan.steps:
            blank.append(plan)
            raise ValueError("it is blank")
        return plan

    try:
        plan = _from_first("--save-plan", jobs, calibrate, messages)
        for message in messages:  # applying the plan will not repeat them
            say(f"warning: in calibrating the plan: {message}")
    except ValueError:
        if not blank:
            raise
        plan = blank[0]
        say("warning: no input shows any noise, so the saved plan removes none")
    with _writing(path, smoothing.overwrite) as temporary:
        plan.save(temporary)
    return plan


def _plot(path: Path, jobs: Iterable[Job], smoothing: Settings) -> None:
    """Draw the first frame before and after, whole and close up. A resumed run leaves its plot as it is."""
    from matplotlib.figure import Figure

    from ..plot import compare

    if path.exists() and not smoothing.overwrite and any(job.finished() for job in jobs):
        say(f"{path} exists and is left as it is; pass --overwrite to replace it")
        return

    def pair(job: Job) -> tuple[Frame, Frame, Noise]:
        if job.kind == "store":
            wanted = smoothing.makes_plans and smoothing.plan is None
            own = replace(smoothing, plan=_stores.first_plan(job, smoothing)) if wanted else smoothing
            picture, frame = _stores.preview(job, smoothing)
        else:
            own, (picture, (frame, *_)) = smoothing, _files.frames(job, smoothing)
        result, summary = own.for_picture(picture).apply(frame)
        return frame, replace(frame, data=result), summary.noise

    before, after, noise = _from_first("--plot", jobs, pair, [])
    shown = [
        np.where(True if before.mask is None else before.mask, one.data, np.nan) for one in (before, after)
    ]
    with deferring():  # a store's crop has not the extent that a level was measured on
        shown.append(
            noise.deviation(
                np.nan_to_num(
                    shown[1], nan=float(np.nanmedian(shown[1]) if np.isfinite(shown[1]).any() else 0)
                ),
                channel_axis=before.channel_axis,
            )
        )
    if before.channel_axis is None:  # so that a narrow volume is not taken for colour
        shown = [data[..., None] for data in shown]
    axis = -1 if before.channel_axis is None else before.channel_axis
    figure = compare(shown[0], shown[1], channel_axis=axis, deviation=shown[2], zoom=True, figure=Figure())
    with _writing(path, smoothing.overwrite) as temporary:
        figure.savefig(temporary, format=path.suffix[1:].lower())


def _from_first(option: str, jobs: Iterable[Job], function: Callable[[Job], T], messages: list[str]) -> T:
    """`function` of the first job that it works on. Warnings go to `messages`; the run reports errors."""
    first = None
    for job in jobs:
        try:
            with collecting(messages):
                return function(job)
        except Exception as error:
            first = first or f"{job.input}: {cause(error)}"
    raise ValueError(f"{option} needs an input that can be denoised; {first or 'there is none'}")


@contextlib.contextmanager
def _writing(path: Path, overwrite: bool) -> Iterator[Path]:
    """As `replacing`, but without `overwrite` a file that exists must already have the new contents."""
    with naming(path), atomic.replacing(path) as temporary:
        yield temporary
        if os.path.lexists(path) and not (path.is_file() and filecmp.cmp(path, temporary, shallow=False)):
            check_output(path, overwrite)
