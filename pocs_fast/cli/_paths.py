"""Map inputs to outputs, and refuse a run that would overwrite an input or another output.

The jobs are never held in a list: each pass walks the folders again.
"""

import contextlib
import glob
import heapq
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

from .._core.atomic import PARTIAL
from ..io import _formats
from ..io._formats import Selection, StoreFormat, is_store

Kind = Literal["file", "store", "stray", "unreadable"]


class OutputExistsError(ValueError):
    """An output is there already, perhaps because another run has just made it."""


def check_output(path: Path, overwrite: bool, store: StoreFormat | None = None) -> None:
    """Raise ValueError unless a file, or else a store of this format, may be written at `path`."""
    if store and path.exists() and not is_store(path):
        kind = "folder" if path.is_dir() else "file"
        raise ValueError(f"it is a {kind} that is not a {store.name} store; remove it")
    if path.is_dir() and not store:
        raise ValueError("it is a folder; name a file")
    if os.path.lexists(path) and not overwrite:
        raise OutputExistsError("it exists; pass --overwrite to replace it")
    path = Path(os.path.realpath(path))  # of a link, the target is replaced
    if not path.parent.is_dir():
        raise ValueError("its folder does not exist")
    if not os.access(path.parent, os.W_OK):
        raise ValueError("its folder is not writable")


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put a file's name in front of the ValueError or OSError that the block raises."""
    try:
        yield
    except OSError as error:
        raise OSError(f"{path}: {error.strerror or error}") from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def expanded(paths: Iterable[Path]) -> list[Path]:
    """Replace each path that has `*` or `?` by its sorted matches, which the shells of Windows do not do.

    A path that exists is no pattern. One that matches nothing stays, to be reported as missing.
    """
    return [match for path in paths for match in _matches(path) or [path]]


def _matches(path: Path) -> list[Path]:
    if os.path.lexists(path):
        return []
    # Brackets are ordinary characters, as on Windows, where folders such as "scan [2]" are common.
    return [Path(name) for name in sorted(glob.glob(str(path).replace("[", "[[]")))]


class Job(NamedTuple):
    """One input and where its result goes."""

    input: Path
    output: Path
    kind: Kind

    def finished(self) -> bool:
        """Whether the output is there. It only ever appears whole."""
        if self.kind == "store":
            return is_store(self.output)
        return self.kind == "file" and os.path.isfile(self.output)


@dataclass
class Census:
    """What a run has before it."""

    files: int = 0
    stores: int = 0
    #: How many files of each suffix are not pictures.
    ignored: Counter[str] = field(default_factory=Counter)
    #: What would make some of those readable, in sentences.
    cures: set[str] = field(default_factory=set)
    #: The extras that the stores need.
    extras: set[str] = field(default_factory=set)
    #: The files that will not be skipped.
    pending: int = 0
    #: The bytes of those.
    size: int = 0


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))


def _output_names(inputs: Sequence[Path]) -> dict[Path, Path]:
    """Each input's name. Members of stores that share one, as images called 0 do, keep their store's too."""
    whole = {path: Path(os.path.abspath(path)) for path in inputs}
    counts, names = Counter(path.name for path in whole.values()), {}
    for given, path in whole.items():
        top = path
        while counts[path.name] > 1 and top != top.parent and is_store(top) and is_store(top.parent):
            top = top.parent
        names[given] = path.relative_to(top.parent)
    return names


class Jobs:
    """The jobs of a run: inputs in the order given, and each folder's entries sorted."""

    def __init__(self, inputs: Sequence[Path], output: Path, overwrite: bool, selection: Selection) -> None:
        for path in inputs:
            with naming(path):
                path.stat()
        self._inputs, self._output, self._overwrite = inputs, output, overwrite
        self._real_output, self._selection = _real(output), selection
        folders = {path for path in inputs if path.is_dir() and not is_store(path)}
        self._folders = {_real(path) for path in folders}
        self._named = {_real(path) for path in inputs if path not in folders}
        self._names = _output_names([path for path in inputs if path not in folders])
        named = is_store(output) or (_formats.by_suffix(output) is not None and not output.is_dir())
        #: Whether the output is the one result itself, and not a folder for results.
        self.single = len(inputs) == 1 and not folders and named

    def __iter__(self) -> Iterator[Job]:
        return (job for path in self._inputs for job in self._of(path) if job.kind != "stray")

    def check(self, extras: Mapping[str, Path]) -> Census:
        """Count the jobs, and raise if paths clash. `extras` are the other files written, by option."""
        self._check_output()
        taken: dict[Path, str] = {}
        for option, path in extras.items():
            if (other := taken.setdefault(_real(path), option)) != option:
                raise ValueError(f"{other} and {option} both name {path}")
            if self._is_read(_real(path)):
                raise ValueError(f"{option} {path} is among the inputs; name another file")
            if self._real_output.is_relative_to(_real(path)):
                raise ValueError(f"{option} {path} is also the output; name another file")
        census, last = Census(), None
        linked: dict[Path, Job] = {}
        unused = {
            one: f"--{one.selector.flag} is for {one.name} files, and no input is one"
            for one in _formats.FORMATS
            if one.selector and one.selector.required_in_folders and self._is_wanted(one)
        }
        # Every walk is sorted, so in their merger two jobs whose outputs clash are neighbours.
        for job in heapq.merge(*map(self._of, self._inputs), key=lambda job: job.output.parts):
            if job.kind == "stray":
                census.ignored[job.input.suffix.lower() or "no suffix"] += 1
                if job.input.suffix.lower() in _formats.DICOM_SUFFIXES:
                    census.cures.add("DICOM files are not read; convert them to NIfTI, as with dcm2niix")
                if (named := _formats.by_suffix(job.input)) and named.selector and not self._is_wanted(named):
                    census.cures.add(
                        f"{named.name} files in folders are done only with --{named.selector.flag}"
                    )
                continue
            if last and job.output.is_relative_to(last.output):
                raise ValueError(f"{last.input} and {job.input} would both be written to {last.output}")
            self._check_job(job, taken)
            if os.path.islink(job.output):
                linked[_real(job.output)] = job
            last = job
            census.stores += job.kind == "store"
            if found := _formats.store_format(job.input) if job.kind == "store" else None:
                census.extras.add(found.extra or "dask")
            if unused and (own := found or _formats.by_suffix(job.input)):
                unused.pop(own, None)
            census.files += job.kind != "store"
            if job.kind == "file" and (self._overwrite or not job.finished()):
                census.pending += 1
                with contextlib.suppress(OSError):  # its job will report that
                    census.size += os.path.getsize(job.input)
        census.cures.update(unused.values())
        for job in self if linked else ():
            if (link := linked.get(_real(job.output), job)) != job:
                raise ValueError(f"{link.input} and {job.input} would both be written to {_real(job.output)}")
        return census

    def _check_output(self) -> None:
        output = self._output
        with naming(output):
            if not self.single:
                if os.path.lexists(output) and (not output.is_dir() or is_store(output)):
                    raise ValueError("it is not a plain folder, and these inputs need one")
                # What follows the dot in "alpha-0.5" is not a suffix.
                suffixed = any(map(str.isalpha, output.suffix[1:2])) and not _formats.by_suffix(output)
                if suffixed and not self._folders and not output.is_dir():
                    raise ValueError(
                        f"cannot write {output.suffix}; the suffix must be one of "
                        f"{', '.join(_formats.suffixes())}. For a folder of this name, make it first"
                    )
                return
            source, target = _formats.store_format(self._inputs[0]), _formats.output_store_format(output)
            # A file that is only named like a store, as classic netCDF is, gets its cause when it is read.
            misnamed = source is None and _formats.by_suffix(self._inputs[0]) == target
            if source != target and not misnamed and (store := source or target):
                name = store.name
                article = "an" if name[0] in "AEFHILMNORSX" else "a"  # as the letters of a name are spoken
                raise ValueError(
                    f"cannot write {output.suffix}: {article} {name} store is written from {article} {name} "
                    "store only, and a file from a file"
                )
            check_output(output, self._overwrite, target)

    def _check_job(self, job: Job, taken: Mapping[Path, str]) -> None:
        source, target = _real(job.input), _real(job.output)
        for path, option in taken.items():
            if path.is_relative_to(source) or path.is_relative_to(target) or target.is_relative_to(path):
                raise ValueError(f"{option} {path} clashes with {job.input} or its output; name another file")
        if job.kind == "store":
            if source.is_relative_to(target) or any(path.is_relative_to(target) for path in self._named):
                raise ValueError(f"{job.output} is or holds an input; a store is not replaced in place")
        elif source == target:
            if self._overwrite:
                return
            raise ValueError(f"{job.input} would be its own output; pass --overwrite to replace it")
        if target.is_relative_to(source) or self._is_read(target):
            raise ValueError(f"{job.output}, the output of {job.input}, is among the inputs")

    def _is_read(self, real: Path) -> bool:
        """Whether a picture or store at this path is, or would become, an input or a part of one."""
        if real in self._named or not self._named.isdisjoint(real.parents):
            return True
        if not (named := _formats.by_suffix(real)) or not self._is_wanted(named):
            return False
        return any(real.is_relative_to(root) and not self._left_out(real, root) for root in self._folders)

    def _left_out(self, real: Path, root: Path) -> bool:
        """Whether a walk from `root` passes over this path for being in the output folder."""
        return real.is_relative_to(self._real_output) and not root.is_relative_to(self._real_output)

    def _of(self, path: Path) -> Iterator[Job]:
        if path.is_dir() and not is_store(path):
            yield from self._walk(path, self._output, (_real(path),))
        else:
            output = self._output if self.single else self._output / self._names[path]
            yield Job(path, output, "store" if is_store(path) else "file")

    def _walk(self, folder: Path, output: Path, trail: tuple[Path, ...]) -> Iterator[Job]:
        try:
            names = sorted(os.listdir(folder))
        except OSError:
            yield Job(folder, output, "unreadable")
            return
        for name in names:
            path = folder / name
            if name.startswith(PARTIAL):
                continue
            if not os.path.isdir(path):
                yield Job(path, output / name, self._kind_in_folder(path))
                continue
            real = _real(path)
            if self._left_out(real, trail[0]) or any(seen.is_relative_to(real) for seen in trail):
                continue
            if found := _formats.store_format(path):
                yield Job(path, output / name, "store" if self._is_wanted(found) else "stray")
            else:
                yield from self._walk(path, output / name, (*trail, real))

    def _kind_in_folder(self, file: Path) -> Kind:
        """What to do with an entry of a folder that is no folder itself."""
        named = _formats.by_suffix(file)
        if named is None or (isinstance(named, StoreFormat) and named.markers) or not self._is_wanted(named):
            return "stray"
        # macOS keeps a file's attributes in "._name". A broken link counts, so that it is reported.
        if file.name.startswith("._") or (os.path.exists(file) and not os.path.isfile(file)):
            return "stray"
        return "store" if is_store(file) else "file"

    def _is_wanted(self, found: _formats.Format) -> bool:
        """Whether inputs of this format are taken from folders."""
        selector = found.selector
        return not (selector and selector.required_in_folders) or bool(self._selection.get(selector.flag))
