"""Putting a run's files in place without harming anything that is there.

A run can come from anyone, so nothing is written, moved or deleted through a link inside it.
"""

import filecmp
import json
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import count
from pathlib import Path

from ppl_pos.errors import InputError
from ppl_pos.runtime.files import in_use, is_partial, scratch_folder, sweep, write_output
from ppl_pos.runtime.stopping import delaying_stop, on_stop

MANIFEST = "manifest.json"
FORMAT = "ppl-pos run"
CHECKPOINT, PLAN = "checkpoint", "plan.json"

_COMPLETE = "complete-run"  # all files are written, and are being moved up
_RUN_FILE = re.compile(
    r"(manifest|model|result)\.json|arrays\.npz|posterior\.nc|classes\.tsv|tagged\.conllu"
)
_MOST_LINKS = 40  # in one path, as on Linux
_STAGING = re.compile(r"partial-run-[0-9a-f]{8}")
_CHECKPOINT_FILE = re.compile(r"(plan\.json|chain-\d+\.npz)(\.[0-9a-f]{8}\.partial)?")


def is_run(folder: Path) -> bool:
    """Tell whether a folder holds a run, after completing any save that was cut off as it moved."""
    try:
        (folder / MANIFEST).stat()
    except PermissionError as error:
        raise InputError(f"cannot open {folder}: {error.strerror}") from None
    except (OSError, ValueError):
        pass
    is_foreign = os.path.lexists(folder / MANIFEST) and not _has_manifest(folder)
    if not is_foreign and _has_manifest(folder / _COMPLETE) and _is_staged(folder / _COMPLETE):
        with explained(folder):
            _move_up(folder)
    return _has_manifest(folder)


def regular_file(path: Path) -> Path:
    """Return the path, but refuse a pipe or a device, whose reading might never end."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a regular file: delete it, or put the file in its place")
    return path


def refuse_link(path: Path) -> None:
    if path.is_symlink():
        raise InputError(
            f"{path} is a link, and nothing is written through a link among a run's files: remove "
            "it, or put the folder itself in its place"
        )


def write_file(path: Path, text: str | bytes | Iterable[bytes]) -> None:
    """Write an output that the user named. Links are followed only until the path enters a run."""
    place, parts, links = Path(), list(path.absolute().parts), 0
    while parts and links < _MOST_LINKS:
        step = place / parts.pop(0)
        if _is_in_a_run(place) and step.name != "..":
            if not parts:
                return write_output(step, text, follow=False)
            refuse_link(step)
        if os.path.islink(step):  # noqa: PTH114, which raises on a name that is too long
            parts[:0], links = step.readlink().parts, links + 1
        else:
            place = Path(os.path.normpath(step))
    return write_output(path, text)


def has_checkpoint(folder: Path) -> bool:
    return (folder / CHECKPOINT / PLAN).is_file()


def why_not_a_run(folder: Path) -> str:
    """Explain why a folder cannot be opened as a run, for an error message."""
    if os.path.lexists(folder / MANIFEST):
        return f"its {MANIFEST} is damaged, or is another program's"
    if has_checkpoint(folder) and all(map(_is_left_by_a_fit, folder.iterdir())):
        return "its fit was not finished. Repeat its command, and for fit add --resume"
    if os.path.isfile(folder):  # noqa: PTH113, which raises on a name that is too long
        return "it is a file. Only ppl-pos tag takes a tagger's file in place of a run's folder"
    return f"it has no {MANIFEST}" if folder.is_dir() else "no such folder"


@contextmanager
def unused_folder(corpus: str) -> Iterator[Path]:
    """Claim runs/<name of the corpus>, numbered if that is taken. If it stays empty, it goes."""
    name = re.sub(r"^-$|:", "_", Path(corpus).name.split(".")[0]).strip("_") or "run"
    folders = (Path("runs", name if n == 1 else f"{name}-{n}") for n in count(1))
    had_parent = os.path.lexists("runs")
    for folder in folders:
        with explained(folder):
            with suppress(FileExistsError):  # if it is a file, the next line says so
                folder.parent.mkdir()
            with suppress(FileExistsError):
                folder.mkdir()  # which only one of two fits can do
                break

    def release() -> None:
        with suppress(OSError):
            folder.rmdir() if had_parent else os.removedirs(folder)

    try:
        with on_stop(release):
            yield folder
    finally:
        release()


def check_destination(folder: Path, overwrite: bool, can_resume: bool = False) -> None:
    """Refuse, before any work is done, a folder that `writing` could not fill."""
    with explained(folder):
        check_free(folder, overwrite, can_resume)
    check_writable(folder)


def check_writable(folder: Path) -> None:
    with explained(folder):
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        with in_use(nearest), scratch_folder(nearest, "run") as trial:
            trial.rmdir()


def check_free(folder: Path, overwrite: bool, can_resume: bool = False) -> None:
    """Refuse a folder that holds other files, or a run that is not to be overwritten.

    can_resume: whether the caller has the option --resume, which the refusal then suggests.
    """
    if is_run(folder):
        if not overwrite:
            advice = "choose another folder, or --overwrite it"
            if can_resume and has_checkpoint(folder):
                advice += ". You can also --resume it with more --sweeps"
            raise InputError(f"{folder} already holds a run: {advice}")
    elif folder.exists() and not (
        folder.is_dir() and all(map(_is_left_by_a_fit, folder.iterdir()))
    ):
        raise InputError(f"{folder} exists and is not a run: choose a new or empty folder")
    for name in (CHECKPOINT, _COMPLETE):
        refuse_link(folder / name)
    if (folder / _COMPLETE).exists() and not _is_staged(folder / _COMPLETE):
        raise InputError(f"{folder / _COMPLETE} is in the way: move it out of the run's folder")
    for path in (folder / CHECKPOINT).glob("chain-*.npz"):
        regular_file(path)


@contextmanager
def writing(folder: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a staging folder for a run's files, which reach `folder` only once all are written."""
    with explained(folder):
        folder.parent.mkdir(parents=True, exist_ok=True)
        with delaying_stop(), in_use(place := folder if folder.is_dir() else folder.parent):
            with scratch_folder(place, "run") as staging:
                yield staging
                for path in staging.iterdir():
                    with path.open("r+b") as file:
                        os.fsync(file.fileno())
            try:
                check_free(folder, overwrite)
            except InputError as error:  # another program took the folder during the fit
                raise InputError(f"{error}; this run is kept in {staging}") from None
            if folder.exists():
                staging.replace(folder / _COMPLETE)
                _move_up(folder)
            else:
                staging.rename(folder)
    sweep(folder, lambda path: is_partial(path) or _is_spare(path, folder))
    sweep(folder.parent, partial(_is_spare, run=folder))


def discard_checkpoint(folder: Path) -> None:
    """Delete a folder's checkpoint. The plan goes first, since no snapshot is read without it."""
    checkpoint = folder / CHECKPOINT
    refuse_link(checkpoint)
    for path in sorted(checkpoint.glob("*"), key=lambda path: path.name != PLAN):
        if _CHECKPOINT_FILE.fullmatch(path.name):
            with explained(folder):
                path.unlink()
    with suppress(OSError):
        checkpoint.rmdir()


def _has_manifest(folder: Path) -> bool:
    try:
        return json.loads(regular_file(folder / MANIFEST).read_bytes())["format"] == FORMAT
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return False


def _is_in_a_run(place: Path) -> bool:
    """Tell whether a path without links is in a run or in an unfinished fit."""
    return place.is_absolute() and any(
        _has_manifest(folder) or os.path.isfile(folder / CHECKPOINT / PLAN)  # noqa: PTH113
        for folder in (place, *place.parents)
    )


def _is_staged(folder: Path) -> bool:
    """Tell whether a folder is as `writing` left it: no link, and with only a run's real files."""
    if folder.is_symlink() or not folder.is_dir():
        return False
    return all(
        _RUN_FILE.fullmatch(path.name) and path.is_file() and not path.is_symlink()
        for path in folder.iterdir()
    )


def _move_up(folder: Path) -> None:
    """Move a complete staged run into its folder, where the user's own files stay.

    Until the new manifest arrives, the folder is not a run.
    """
    (folder / MANIFEST).unlink(missing_ok=True)
    for file in sorted((folder / _COMPLETE).iterdir(), key=lambda file: file.name == MANIFEST):
        file.replace(folder / file.name)
    (folder / _COMPLETE).rmdir()


def _is_left_by_a_fit(path: Path) -> bool:
    """Tell whether an unfinished fit left this file or folder."""
    if path.name == CHECKPOINT and path.is_dir():
        return all(_CHECKPOINT_FILE.fullmatch(file.name) for file in path.iterdir())
    return bool(_STAGING.fullmatch(path.name))


def _is_spare(path: Path, run: Path) -> bool:
    """Tell whether a path is a staged run that was cut off, or a copy of `run`."""
    if not (_STAGING.fullmatch(path.name) and _is_staged(path)):
        return False
    return not _has_manifest(path) or all(
        (run / file.name).is_file() and filecmp.cmp(file, run / file.name, shallow=False)
        for file in path.iterdir()
        if file.name not in ("posterior.nc", "result.json")  # which hold times
    )


@contextmanager
def explained(folder: Path) -> Iterator[None]:
    """Turn an OSError in the block into an error that names the run's folder."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write the run to {folder}: {error.strerror or error}") from error
