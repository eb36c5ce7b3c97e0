"""One cell of a grid as a call that needs no file, so that any machine can make it."""

import hashlib
import json
import re
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ppl_pos.catalogue import INITIALIZERS
from ppl_pos.corpus.casing import Case
from ppl_pos.corpus.document import Document
from ppl_pos.corpus.ngrams.files import Ngrams, read_ngrams
from ppl_pos.corpus.reading import DEMO, read
from ppl_pos.corpus.sources import treebanks
from ppl_pos.corpus.tokenizer import checked_letters, tokenizing
from ppl_pos.corpus.training import TrainingText, read_training_text
from ppl_pos.corpus.vectors import Pretrained
from ppl_pos.errors import InputError
from ppl_pos.fitting.checkpoint import read_plan
from ppl_pos.fitting.fit import fit_spec
from ppl_pos.fitting.from_run import StartFromRun
from ppl_pos.fitting.grid.recipes import Cell
from ppl_pos.fitting.resolving import resolve, start_from
from ppl_pos.fitting.supervision import entries_of
from ppl_pos.runs.legacy import cell_key, upgrade_settings
from ppl_pos.runs.run_files import read_manifest
from ppl_pos.runs.spec import FitSpec
from ppl_pos.runtime.checks import checked_entry
from ppl_pos.runtime.user_code import load_file

RESULT = "result.json"


class CellCall(NamedTuple):
    """A cell that is ready to run: its folder, its gold column, and the call that fits it."""

    folder: Path  # below the grid's. Its name changes with anything that would change the run
    gold: str | None
    make: Callable[[Path | None], dict[str, bytes]]  # from a place for checkpoints to its files


class _Source(NamedTuple):
    """The files of a text, and how to read them."""

    files: tuple[str, ...]
    encoding: str | None
    format: str | None
    case: Case
    letters: str
    extra: "_Source | None" = None
    encoder: tuple[str | None, str | None] = (None, None)  # with its device


class CellReader:
    """Turns cells into calls, and reads each file that they name only once."""

    def __init__(self, home: Path, data: Path, out: Path) -> None:
        """Relative paths start from `data` for corpora, vectors and encoders, or else `home`."""
        self._home, self._data, self._out = home, data, out
        self._text, self._function = cache(self._read_text), cache(self._read_function)
        self._dictionary, self._vectors = cache(self._read_dictionary), cache(self._read_vectors)
        self._training_text = lru_cache(1)(self._prepare)  # a corpus's cells come in a row

    def read(self, cell: Cell) -> CellCall:
        options: dict[str, Any] = cell.options | {"seed": cell.seed}
        reading = (options.pop("encoding", None), options.pop("format", None))
        letters = checked_letters(options.pop("letters", None))
        source = _Source(cell.files, *reading, options.get("case", "auto"), letters)
        document, digest = self._text(source)
        inputs = {"text": digest}  # digests of what the recipe only names
        if (extra := options.get("extra")) is not None:
            format = options.pop("extra_format", source.format)
            source = source._replace(extra=source._replace(files=extra, format=format))
            inputs["extra"] = self._text(source.extra)[1]
        elif "extra_format" in options:
            raise InputError("extra_format is the format of extra, and there is no extra text")
        tagged = document if isinstance(document, Document) else Document.from_sentences([])
        gold = tagged.gold_columns(cell.gold)[0] if cell.gold or tagged.gold else None
        if (encoder := options.pop("encoder", None)) is not None:
            is_folder = isinstance(encoder, str) and (self._data / encoder).is_dir()
            encoder = str(self._data / encoder) if is_folder else encoder
            source = source._replace(encoder=(encoder, options.get("device")))
        if isinstance(options.get("dictionary"), str):
            options["dictionary"] = self._dictionary(options["dictionary"], source)

        loaded = {name: x for name, x in options.items() if name not in ("case", "extra")}
        if isinstance(name := options.get("vectors"), str):
            loaded["vectors"], inputs["vectors"] = self._vectors(name, source)
        for key in ("model", "kernel", "init"):
            if isinstance(name := options.get(key), str) and (found := self._function(key, name)):
                loaded[key], inputs[key] = found
        spec = resolve(self._training_text(source), **loaded)
        spec = replace(spec, code=spec.code._replace(bound=None))  # which is as large as the text
        if spec.code.model and spec.code.vectors:  # the default model reads only their directions
            inputs["lengths of vectors"] = _digest(spec.code.vectors.lengths.tobytes())

        stem = Path(_slug(cell.corpus), _slug(cell.model), f"seed-{cell.seed}-")
        folder, earlier = (
            Path(f"{stem}{k}") for k in (spec.key(inputs), cell_key(options, inputs))
        )
        if (
            not (self._out / folder).exists()
            and not spec.encoder
            and _holds(self._out / earlier, spec)
        ):
            folder = earlier
        return CellCall(folder, gold, partial(_make, spec, self._preparation(source)))

    def _read_text(self, source: _Source) -> tuple[Document | Ngrams, str]:
        files, encoding, format, case, *_ = source
        sources = [
            name if name == DEMO or name.startswith(treebanks.PREFIX) else self._data / name
            for name in files
        ]
        if ngrams := read_ngrams(sources, encoding, format, case):
            counts = b"".join(array.tobytes() for grams in ngrams.corpus.orders for array in grams)
            return ngrams, _digest(json.dumps(ngrams.corpus.vocabulary).encode() + counts)
        with tokenizing(source.letters):
            document = read(sources, encoding, format)
        return document, _digest(document.conllu.encode())

    def _preparation(self, source: _Source) -> Callable[[], TrainingText]:
        """Return a call that holds the documents, since a corpus travels without covariates."""
        document: Any = self._text(_Source(*source[:5]))[0]
        extra: Any = source.extra and self._text(source.extra)[0]
        return partial(_prepared, document, extra, source)

    def _prepare(self, source: _Source) -> TrainingText:
        return self._preparation(source)()

    def _read_dictionary(self, name: str, source: _Source) -> dict[str, list[str]]:
        text = self._training_text(source)
        return entries_of(self._home / name, text.corpus, text.casing, source.encoding)

    def _read_vectors(self, name: str, source: _Source) -> tuple[Pretrained, str]:
        vocabulary, path = self._training_text(source).corpus.vocabulary, self._data / name
        vectors = Pretrained(path, vocabulary, source.encoding)
        return vectors, _digest(vectors.as_bytes())

    def _read_function(self, key: str, name: str) -> tuple[Callable, str] | None:
        """Load a user's file or run, with its digest. Return None for a built-in name."""
        path = self._home / name
        if key == "init" and name not in INITIALIZERS and path.is_dir():
            start = start_from(path)
            assert isinstance(start, StartFromRun)
            return start, _digest(start.run.corpus.words.tobytes() + start.run.classes.tobytes())
        if ".py" not in name:
            return None
        function = load_file(str(path), "initializer" if key == "init" else key)
        source, _, chosen = str(path).rpartition(".py")
        return function, _digest(Path(f"{source}.py").read_bytes()) + chosen


def _prepared(document: Any, extra: Any, source: _Source) -> TrainingText:
    text = read_training_text(document, None, None, source.case, extra, letters=source.letters)
    return text._replace(by_line=source.format == "prose-lines").encoded(*source.encoder, False)


def unfinished(folder: Path) -> Path:
    """Return where a cell that runs on this machine keeps its checkpoints."""
    return Path(f"{folder}.unfinished").absolute()


def _holds(folder: Path, spec: FitSpec) -> bool:
    """Tell whether a cell is done or begun in a folder, with the same defaults as this spec."""
    try:
        if plan := read_plan(unfinished(folder)):
            settings = plan.begun.settings | {"sweeps": plan.schedule.sweeps}
        else:
            saved = checked_entry(read_manifest(folder, "fit"), "settings", dict)
            settings = upgrade_settings(saved, bool(spec.dictionary))
    except ValueError:
        return False
    return all(settings.get(name) == getattr(spec, name) for name in ("kernel", "init", "sweeps"))


def _make(spec: FitSpec, text: Callable[[], TrainingText], out: Path | None) -> dict[str, bytes]:
    """Fit a cell, and return the content of its run's files and of result.json."""
    began = time.perf_counter()
    run = fit_spec(spec, text(), out, resume=bool(out))
    seconds = time.perf_counter() - began
    log_joints = run.posterior["sample_stats"]["lp"].to_numpy().mean(axis=1, dtype=float)
    result = {
        "scores": {column: scores._asdict() for column, scores in run.evaluate().items()},
        "log_joint": float(np.max(log_joints)),
        "seconds": seconds,
        "verdict": run.verdict.partition("\n")[0],
    }
    with tempfile.TemporaryDirectory() as folder:
        run.save(folder)
        files = {path.name: path.read_bytes() for path in Path(folder).iterdir()}
    return files | {RESULT: json.dumps(result, indent=2).encode()}


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:12]


def _slug(name: str) -> str:
    return re.sub(r"[^\w+=-]+", "_", name)[:60].strip("_") or "_"
