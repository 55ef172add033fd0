"""Write a file or folder so that it is either complete or absent, whatever other runs do meanwhile.

Beside an unfinished output lies a folder named by `PARTIAL` and the output's tag. In it each writer has
a workspace, and holds a lock on it. A workspace whose lock is free was left by a run that died.
"""

import contextlib
import ctypes
import errno
import hashlib
import os
import secrets
import shutil
import stat
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

#: What unfinished outputs are called, so that a folder scan can pass over them.
PARTIAL = ".pocs-fast-partial-"

_LOCK = ".lock"
_DESCRIPTORS = "/proc/self/fd"
# The one workspace that outlives its run. The others have random names.
_RESUMABLE = "resumable"
# In a workspace, the whole result.
_NEW = "new"
# In a workspace, the folder that the result is replacing.
_OLD = "old"
# Short beside any work worth waiting for, and no load on a file server.
_POLL_SECONDS = 0.1
# From Linux's <fcntl.h>.
_AT_FDCWD = -100
# From Linux's <linux/fs.h>. macOS's RENAME_SWAP has the same value.
_RENAME_EXCHANGE = 2


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path near `path`, which is flushed and takes its place if the block succeeds.

    A link's target is replaced, and its mode is kept. What killed runs left is cleared first.
    """
    clear(path := _followed(path))
    with _workspace(path, secrets.token_hex(6), lambda: None) as workspace:
        try:
            yield workspace / _NEW
            publish(workspace / _NEW, path, workspace)
        finally:
            _discard(workspace, path)


@contextlib.contextmanager
def replacing_file(path: Path) -> Iterator[Path]:
    """`replacing` for a block that opens its path and writes one file, which is far quicker on Linux.

    There the file has no name until it is whole, so it needs no workspace, and a killed run leaves nothing.
    """
    path = _followed(path)
    with _unnamed(path.parent) as descriptor:
        if descriptor is None:
            with replacing(path) as temporary:
                yield temporary
            return
        yield (unnamed := Path(_DESCRIPTORS, str(descriptor)))
        os.fsync(descriptor)
        clear(path)
        if not _link(descriptor, path):  # it exists, and only a rename replaces a file
            with replacing(path) as temporary:
                if not _link(descriptor, temporary):
                    shutil.copyfile(unnamed, temporary)


@contextlib.contextmanager
def _unnamed(folder: Path) -> Iterator[int | None]:
    """The descriptor of a new file without a name; None where there are no such files."""
    descriptor = None
    if sys.platform == "linux" and os.path.isdir(_DESCRIPTORS):
        with contextlib.suppress(OSError):
            descriptor = os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666)
    try:
        yield descriptor
    finally:
        if descriptor is not None:
            os.close(descriptor)


def _link(descriptor: int, path: Path) -> bool:
    """Give an open file a name, if that is free and the file system can."""
    try:  # only with a `src_dir_fd` does Python follow the link; an absolute path makes no other use of it
        os.link(f"{_DESCRIPTORS}/{descriptor}", path, src_dir_fd=descriptor)
    except OSError:
        return False
    return True


@contextlib.contextmanager
def resumable(path: Path, waiting: Callable[[], None]) -> Iterator[Path]:
    """The workspace for `path` as the last run left it. Whatever the block leaves in it stays.

    One run has it at a time; `waiting` is called again and again while another does.
    """
    path = _followed(path)
    with _workspace(path, _RESUMABLE, waiting) as workspace:
        clear(path, keep=_RESUMABLE)
        _recover(workspace, path)
        yield workspace


def publish(result: Path, path: Path, workspace: Path) -> None:
    """Flush a file or folder within `workspace`, and put it in the place of `path`."""
    path, new = _followed(path), workspace / _NEW
    _flush(result)
    _inherit(result, path)
    if not result.is_dir():
        result.replace(path)
        return
    result.rename(new)
    try:
        new.rename(path)
    except OSError:  # a folder cannot be renamed over another
        if not path.is_dir():
            raise
        if not _exchange(new, path):
            try:
                path.rename(workspace / _OLD)
                new.rename(path)
            finally:
                _recover(workspace, path)
        remove(new)


def _folder_of(path: Path) -> Path:
    """Where a file's workspaces are. Its tag is fixed by the file's name, and short however long that is."""
    return path.with_name(PARTIAL + hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16])


def clear(path: Path, keep: str = "") -> None:
    """Delete what killed runs left of `path`. The work of runs that are alive stays."""
    path = Path(os.path.realpath(path)) if os.path.islink(path) else path
    folder = _folder_of(path)
    with contextlib.suppress(OSError):  # there is nothing, or it is another user's
        for name in {name.removesuffix(_LOCK) for name in os.listdir(folder)} - {keep}:
            with contextlib.suppress(BlockingIOError), _locked(folder / (name + _LOCK)) as held:
                if held:
                    _discard(folder / name, path)
        folder.rmdir()


def remove(path: Path) -> None:
    """Delete a file or folder if it is there. No part of a folder is ever left under its name."""
    if path.is_dir() and not path.is_symlink():
        with contextlib.suppress(OSError):
            path = path.rename(path.with_name(secrets.token_hex(6)))
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def _followed(path: Path) -> Path:
    """Where the links in `path` lead. A device or pipe there must not be renamed over."""
    real = Path(os.path.realpath(path))
    with contextlib.suppress(FileNotFoundError):
        mode = os.stat(path).st_mode
        if not (stat.S_ISREG(mode) or stat.S_ISDIR(mode)):
            raise OSError(errno.EINVAL, "it is neither a file nor a folder", str(path))
    return real


@contextlib.contextmanager
def _workspace(path: Path, name: str, waiting: Callable[[], None]) -> Iterator[Path]:
    folder = _folder_of(path)
    with contextlib.ExitStack() as stack:
        while True:
            try:
                held = stack.enter_context(_locked(folder / (name + _LOCK)))
                break
            except BlockingIOError:
                waiting()
                time.sleep(_POLL_SECONDS)
        # Without locks a live run cannot be told from a dead one, so nothing is shared.
        workspace = folder / (name if held else secrets.token_hex(6))
        workspace.mkdir(parents=True, exist_ok=True, mode=_workspace_mode(path))
        try:
            yield workspace
        finally:
            if not held:
                _discard(workspace, path)
            with contextlib.suppress(OSError):
                workspace.rmdir()


def _workspace_mode(path: Path) -> int:
    """No more open to others than what is being replaced."""
    try:
        return path.stat().st_mode & 0o777 | stat.S_IRWXU
    except FileNotFoundError:
        return 0o777


@contextlib.contextmanager
def _locked(lock: Path) -> Iterator[bool]:
    """Hold a lock file, or raise BlockingIOError. It yields False where the file system has no locks."""
    while True:
        with contextlib.suppress(FileExistsError):
            lock.parent.mkdir()
        try:
            descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
        except FileNotFoundError:
            if lock.parent.is_symlink() or lock.is_symlink():
                raise
            continue  # the last writer has just removed the folder
        try:
            held = _try_lock(descriptor)
            # Its last holder may have deleted the file since it was opened.
            if os.path.samestat(os.fstat(descriptor), lock.stat()):
                break
        except FileNotFoundError:
            pass
        except BaseException:
            os.close(descriptor)
            raise
        os.close(descriptor)
    try:
        yield held
    finally:
        if not held:  # Windows cannot delete an open file
            os.close(descriptor)
        with contextlib.suppress(OSError):
            lock.unlink()
        if held:
            os.close(descriptor)
        with contextlib.suppress(OSError):
            lock.parent.rmdir()


def _try_lock(descriptor: int) -> bool:
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise
    except OSError:  # file systems without locks report that in many ways, such as 524 on Cray's
        return False
    return True


def _exchange(one: Path, other: Path) -> bool:
    """Swap two folders in one step, if the system and the file system can."""
    if os.name != "posix":
        return False
    libc, first, second = ctypes.CDLL(None), os.fsencode(one), os.fsencode(other)
    if hasattr(libc, "renameat2"):
        return not libc.renameat2(_AT_FDCWD, first, _AT_FDCWD, second, _RENAME_EXCHANGE)
    return hasattr(libc, "renamex_np") and not libc.renamex_np(first, second, _RENAME_EXCHANGE)


def _recover(workspace: Path, path: Path) -> None:
    """Put a folder back that was moved aside for a new one which never arrived."""
    if (workspace / _OLD).is_dir() and not path.exists():
        (workspace / _OLD).rename(path)
    if workspace.is_dir():
        remove(workspace / _OLD)
        remove(workspace / _NEW)


def _discard(workspace: Path, path: Path) -> None:
    _recover(workspace, path)
    remove(workspace)


def _inherit(new: Path, path: Path) -> None:
    """Give `new` the mode of what it replaces, and its group and owner as far as that is allowed."""
    try:
        old = path.stat()
    except FileNotFoundError:
        return
    if sys.platform != "win32":
        with contextlib.suppress(OSError):
            os.chown(new, -1, old.st_gid)
            os.chown(new, old.st_uid, -1)
    if stat.S_IMODE(new.stat().st_mode) != stat.S_IMODE(old.st_mode):
        new.chmod(stat.S_IMODE(old.st_mode))


def _flush(path: Path) -> None:
    for file in path.rglob("*") if path.is_dir() else [path]:
        if file.is_file():
            with open(file, "rb+") as stream:
                os.fsync(stream.fileno())
