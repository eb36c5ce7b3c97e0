"""Writing files so that a crash or a full disk leaves either the old ones or the new."""

import os
import re
import secrets
import shutil
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO

from platformdirs import user_cache_path

from ppl_pos.errors import InputError
from ppl_pos.runtime.stopping import delaying_stop, on_stop

_PARTIAL_FILE = re.compile(r".+\.[0-9a-f]{8}\.partial", re.DOTALL)
_ABANDONED_SECONDS = 24 * 3600  # the age at which leftovers go, where there are no locks
_LOCKING_SECONDS = 0.2  # the longest wait for another process to finish its `sweep`


def cache_folder() -> Path:
    """Return where downloads and token vectors are kept."""
    return Path(os.getenv("PPL_POS_CACHE") or user_cache_path("ppl-pos"))


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Yield a file that takes the path's place once it is whole."""
    temporary = path.with_name(f"{path.name}.{secrets.token_hex(4)}.partial")
    with delaying_stop(), on_stop(partial(temporary.unlink, missing_ok=True)), in_use(path.parent):
        try:
            with temporary.open("x+b") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(path)
            _sync_folder(path.parent)
        finally:
            temporary.unlink(missing_ok=True)
    sweep(path.parent, lambda other: other.name[:-16] == f"{path.name}." and is_partial(other))


@contextmanager
def scratch_folder(parent: Path, kind: str) -> Iterator[Path]:
    """Yield a new folder for unfinished work. It is deleted if the block does not reach its end.

    Call it within `in_use(parent)`.
    """
    scratch = parent / f"partial-{kind}-{secrets.token_hex(4)}"
    discard = partial(shutil.rmtree, scratch, ignore_errors=True)
    with on_stop(discard):
        scratch.mkdir()  # not mkdtemp, whose folder only its owner could read
        try:
            yield scratch
        except BaseException:
            discard()
            raise


def is_partial(path: Path) -> bool:
    """Tell whether a file is one that `replacing` has not finished."""
    return bool(_PARTIAL_FILE.fullmatch(path.name)) and path.is_file()


@contextmanager
def in_use(folder: Path) -> Iterator[None]:
    """Keep other processes from deleting the unfinished files that this one has in a folder."""
    with ExitStack() as held:
        deadline = time.monotonic() + _LOCKING_SECONDS
        while _lock(folder, held, exclusive=False) is False and time.monotonic() < deadline:
            time.sleep(0.01)
        yield


def sweep(folder: Path, is_leftover: Callable[[Path], bool]) -> None:
    """Delete what a killed process left in a folder, unless a live one is writing there."""
    with suppress(OSError), ExitStack() as held:
        leftovers = [p for p in folder.iterdir() if is_leftover(p) and not p.is_symlink()]
        if not leftovers or (is_locked := _lock(folder, held, exclusive=True)) is False:
            return
        for path in filter(is_leftover, leftovers):  # as they are now, under the lock
            if is_locked or time.time() - path.stat().st_mtime > _ABANDONED_SECONDS:
                shutil.rmtree(path) if path.is_dir() else path.unlink()


def _lock(folder: Path, held: ExitStack, exclusive: bool) -> bool | None:
    """Try to lock a folder until the stack closes. Returns None if it cannot have a lock."""
    try:
        import fcntl

        held.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
        fcntl.flock(descriptor, fcntl.LOCK_NB | (fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH))
    except BlockingIOError:
        return False
    except (ImportError, OSError):
        return None
    return True


def _sync_folder(folder: Path) -> None:
    """Flush a folder's entries to disk, where the platform can, so that a rename is durable."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def refuse_to_replace(output: Path, *inputs: str | Path | None) -> None:
    """Refuse an output that is one of a command's inputs, under any name."""
    target = os.path.realpath(output)  # its folders may be yet to be made, as in new/../input
    for name in filter(None, inputs):
        if os.path.isfile(name) and os.path.exists(target) and Path(name).samefile(target):  # noqa: PTH110, PTH113, which raise on a long name
            raise InputError(
                f"{output} is {name} itself, which is never written to: name a new file"
            )


def write_output(path: Path, text: str | bytes | Iterable[bytes], follow: bool = True) -> None:
    """Write a file that the user asked for, atomically and in UTF-8.

    follow: whether to write through a link or into a pipe, instead of replacing it.
    """
    content = text.encode(errors="backslashreplace") if isinstance(text, str) else text
    parts = [content] if isinstance(content, bytes) else content
    try:
        if follow and path.exists() and not path.is_file():  # such as /dev/stdout
            with path.open("wb") as stream:
                stream.writelines(parts)
            return
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(Path(os.path.realpath(path)) if follow else path) as file:
            file.writelines(parts)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
