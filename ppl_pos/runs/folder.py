"""Putting a run's files in place without harming anything that is there."""

import json
import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from ppl_pos.errors import InputError

MANIFEST = "manifest.json"
FORMAT = "ppl-pos run"
CHECKPOINT, PLAN = "checkpoint", "plan.json"

_COMPLETE = "complete-run"  # all files are written, and are being moved up
_STAGING = re.compile(r"partial-run-[0-9a-f]{8}")
_CHECKPOINT_FILE = re.compile(r"(plan\.json|chain-\d+\.npz)(\.[0-9a-f]{8}\.partial)?")


def is_run(folder: Path) -> bool:
    """A save that was cut off while it moved its files is completed first."""
    if _has_manifest(folder / _COMPLETE):
        with _explained(folder):
            _move_up(folder)
    return _has_manifest(folder)


def has_checkpoint(folder: Path) -> bool:
    return (folder / CHECKPOINT / PLAN).is_file()


def why_not_a_run(folder: Path) -> str:
    if has_checkpoint(folder):
        return "its fit was not finished. Repeat the fit's command with --resume"
    return f"it has no readable {MANIFEST} of ours" if folder.is_dir() else "no such folder"


def unused_folder(corpus: str) -> Path:
    """runs/<name of the corpus>, numbered if that is taken."""
    name = re.sub(r"^-$|:", "_", Path(corpus).name.split(".")[0]).strip("_") or "run"
    folders = (Path("runs", name if n == 1 else f"{name}-{n}") for n in count(1))
    return next(folder for folder in folders if not folder.exists())


def check_destination(folder: Path, overwrite: bool) -> None:
    """Refuse, before any work is done, a folder that `writing` could not fill."""
    check_free(folder, overwrite)
    check_writable(folder)


def check_writable(folder: Path) -> None:
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    with _explained(folder):
        _staging_folder(nearest).rmdir()


def check_free(folder: Path, overwrite: bool) -> None:
    if is_run(folder):
        if not overwrite:
            raise InputError(
                f"{folder} already holds a run: choose another folder, --resume it with more "
                "--sweeps, or --overwrite"
            )
    elif folder.exists() and not (folder.is_dir() and all(map(_is_ours, folder.iterdir()))):
        raise InputError(f"{folder} exists and is not a run: choose a new or empty folder")


@contextmanager
def writing(folder: Path, overwrite: bool) -> Iterator[Path]:
    """Yields a place for the files. They reach the folder only once all are written."""
    with _explained(folder):
        folder.parent.mkdir(parents=True, exist_ok=True)
        staging = _staging_folder(folder if folder.is_dir() else folder.parent)
        try:
            yield staging
            for path in staging.iterdir():
                with path.open("r+b") as file:
                    os.fsync(file.fileno())
        except BaseException:
            shutil.rmtree(staging, ignore_errors=True)
            raise
        try:
            check_free(folder, overwrite)
        except InputError as error:  # another program took the folder during the fit
            raise InputError(f"{error}; this run is kept in {staging}") from None
        if folder.exists():
            staging.replace(folder / _COMPLETE)
            _move_up(folder)
        else:
            staging.rename(folder)


def discard_checkpoint(folder: Path) -> None:
    """The plan goes first, since snapshots without it are never read."""
    checkpoint = folder / CHECKPOINT
    for path in sorted(checkpoint.glob("*"), key=lambda path: path.name != PLAN):
        if _CHECKPOINT_FILE.fullmatch(path.name):
            path.unlink()
    with suppress(OSError):
        checkpoint.rmdir()


def _has_manifest(folder: Path) -> bool:
    try:
        return json.loads((folder / MANIFEST).read_bytes())["format"] == FORMAT
    except (OSError, ValueError, KeyError, TypeError):
        return False


def _move_up(folder: Path) -> None:
    """The user's own files stay. Until the new manifest arrives, the folder is not a run."""
    (folder / MANIFEST).unlink(missing_ok=True)
    for file in sorted((folder / _COMPLETE).iterdir(), key=lambda file: file.name == MANIFEST):
        file.replace(folder / file.name)
    (folder / _COMPLETE).rmdir()


def _is_ours(path: Path) -> bool:
    """Whether an unfinished fit left it."""
    if path.name == CHECKPOINT and path.is_dir():
        return all(_CHECKPOINT_FILE.fullmatch(file.name) for file in path.iterdir())
    return bool(_STAGING.fullmatch(path.name))


def _staging_folder(parent: Path) -> Path:
    staging = parent / f"partial-run-{secrets.token_hex(4)}"
    staging.mkdir()  # not mkdtemp, whose folder only its owner could read
    return staging


@contextmanager
def _explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write the run to {folder}: {error.strerror or error}") from error
