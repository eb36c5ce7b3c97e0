"""Putting a run's files in place without harming anything that is there."""

import json
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from ppl_pos.errors import InputError

MANIFEST = "manifest.json"
FORMAT = "ppl-pos run"


def is_run(folder: Path) -> bool:
    try:
        return json.loads((folder / MANIFEST).read_bytes())["format"] == FORMAT
    except (OSError, ValueError, KeyError, TypeError):
        return False


def unused_folder(corpus: str) -> Path:
    """runs/<name of the corpus>, numbered if that is taken."""
    name = Path(corpus).name.split(".")[0] or "run"
    folders = (Path("runs", name if n == 1 else f"{name}-{n}") for n in count(1))
    return next(folder for folder in folders if not folder.exists())


def check_destination(folder: Path, overwrite: bool) -> None:
    """Refuse, before any work is done, a folder that `writing` could not fill."""
    _check_free(folder, overwrite)
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    with _explained(folder):
        _staging_folder(nearest).rmdir()


@contextmanager
def writing(folder: Path, overwrite: bool) -> Iterator[Path]:
    """Yields a place for the files. They reach the folder only once all are written."""
    with _explained(folder):
        folder.parent.mkdir(parents=True, exist_ok=True)
        staging = _staging_folder(folder if folder.is_dir() else folder.parent)
        try:
            yield staging
        except BaseException:
            shutil.rmtree(staging, ignore_errors=True)
            raise
        try:
            _check_free(folder, overwrite, but_for=staging)
        except InputError as error:  # another program took the folder during the fit
            raise InputError(f"{error}; this run is kept in {staging}") from None
        if not folder.exists():
            staging.rename(folder)
            return
        # The user's own files stay. Until the new manifest arrives, the folder is not a run.
        (folder / MANIFEST).unlink(missing_ok=True)
        for file in sorted(staging.iterdir(), key=lambda file: file.name == MANIFEST):
            file.replace(folder / file.name)
        staging.rmdir()


def _check_free(folder: Path, overwrite: bool, but_for: Path | None = None) -> None:
    if is_run(folder):
        if not overwrite:
            raise InputError(f"{folder} already holds a run: choose another folder, or --overwrite")
    elif folder.exists() and not (folder.is_dir() and set(folder.iterdir()) <= {but_for}):
        raise InputError(f"{folder} exists and is not a run: choose a new or empty folder")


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
