"""Fitting a recipe of corpora x models x seeds, and making one table of the results.

Each cell becomes a call that needs no file, so that any machine can make it, and its run is
saved as soon as it finishes.
"""

import hashlib
import inspect
import json
import re
import shutil
import tempfile
import threading
import time
import tomllib
from collections.abc import Callable
from dataclasses import replace
from functools import cache, lru_cache, partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ppl_pos.analysis.metrics import Scores
from ppl_pos.catalogue import INITIALIZERS
from ppl_pos.corpus.casing import Case
from ppl_pos.corpus.document import Document
from ppl_pos.corpus.ngrams.files import Ngrams, read_ngrams
from ppl_pos.corpus.reading import DEMO, PathLike, read
from ppl_pos.corpus.sources import treebanks
from ppl_pos.corpus.sources.decoding import UndecodableError, read_text
from ppl_pos.corpus.tokenizer import checked_letters, tokenizing
from ppl_pos.corpus.training import TrainingText, read_training_text
from ppl_pos.corpus.vectors import Pretrained
from ppl_pos.errors import InputError
from ppl_pos.fitting.checkpoint import read_plan
from ppl_pos.fitting.fit import fit, fit_spec
from ppl_pos.fitting.resolving import StartFromRun, resolve, start_from
from ppl_pos.fitting.supervision import entries_of
from ppl_pos.runs.folder import check_writable, is_run, refuse_link, regular_file, writing
from ppl_pos.runs.legacy import cell_key, upgrade_settings
from ppl_pos.runs.run_files import read_manifest
from ppl_pos.runs.spec import FitSpec
from ppl_pos.runtime.checks import Finite, checked_entry
from ppl_pos.runtime.console import announce
from ppl_pos.runtime.display import as_cell
from ppl_pos.runtime.files import write_output
from ppl_pos.runtime.threads import StoppedError, cores, in_threads
from ppl_pos.runtime.user_code import load_file
from ppl_pos.runtime.workers import connect

_SECTIONS = ("seeds", "settings", "models", "corpora")
_SET_BY_THE_GRID = {"text", "seed", "out", "overwrite", "resume", "scheduler", "progress"}
_OPTIONS = sorted({*inspect.signature(fit).parameters, "tags"} - _SET_BY_THE_GRID)


class Cell(NamedTuple):
    """One combination of a corpus, a model and a seed."""

    corpus: str
    model: str
    seed: int
    files: tuple[str, ...]
    gold: str | None
    options: dict[str, Any]  # for `fit`


def read_recipe(path: Path) -> list[Cell]:
    """List a recipe's cells. A model's options outrank a corpus's, and those the `settings`."""
    try:
        return _cells(tomllib.loads(read_text(path)))
    except UndecodableError:
        raise InputError(f"{path} is not UTF-8, which TOML must be") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not TOML: {error}") from None
    except _RecipeError as error:
        raise InputError(f"{path}: {error}") from None


class _RecipeError(Exception):
    pass


def _cells(recipe: dict[str, Any]) -> list[Cell]:
    _check_keys(recipe, _SECTIONS, "the recipe")
    seeds = recipe.get("seeds", [0])
    if not (isinstance(seeds, list) and seeds and all(type(s) is int and s >= 0 for s in seeds)):
        raise _RecipeError(f"seeds must be a list of whole numbers, as in [0, 1, 2], not {seeds!r}")
    if len(set(seeds)) < len(seeds):
        raise _RecipeError("a seed is listed twice")
    settings = _options(recipe.get("settings", {}), "[settings]")
    models = _entries(recipe.get("models", {"default": {}}), "models", "model")
    corpora = _entries(recipe.get("corpora"), "corpora", "file")
    cells = []
    for corpus, model, seed in product(corpora, models, seeds):
        of_corpus = _options(corpora[corpus], f"corpus {corpus!r}", "file", "gold")
        files, gold = of_corpus.pop("file", None), of_corpus.pop("gold", None)
        files = _files(files, f"corpus {corpus!r}")
        options = settings | of_corpus | _options(models[model], f"model {model!r}")
        if "extra" in options:
            options["extra"] = _files(options["extra"], "extra")
        cells.append(Cell(corpus, model, seed, files, gold, options))
    return cells


def _files(files: Any, where: str) -> tuple[str, ...]:
    files = [files] if isinstance(files, str) else files
    if not (isinstance(files, list) and files and all(isinstance(f, str) for f in files)):
        raise _RecipeError(f"{where} needs a file, or a list of them")
    return tuple(files)


def _entries(section: Any, name: str, main_key: str) -> dict[str, Any]:
    """Return a section's entries, where a string stands for one with just its main key."""
    if not (isinstance(section, dict) and section):
        raise _RecipeError(f'[{name}] must have entries, as in mine = {{ {main_key} = "..." }}')
    return {k: {main_key: v} if isinstance(v, str) else v for k, v in section.items()}


def _options(entry: Any, where: str, *others: str) -> dict[str, Any]:
    if not isinstance(entry, dict):
        raise _RecipeError(f"{where} must be a table of options, not {entry!r}")
    _check_keys(entry, (*others, *_OPTIONS), where)
    return {"num_tags" if key == "tags" else key: value for key, value in entry.items()}


def _check_keys(entry: dict[str, Any], known: tuple[str, ...], where: str) -> None:
    if unknown := [key for key in entry if key not in known]:
        raise _RecipeError(f"{where} has {unknown[0]!r}, which is not one of {', '.join(known)}")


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


TABLE = "results.tsv"

_CLUSTER_JOBS = 32  # the scheduler holds the text of each cell in flight
_FIGURES = (*Scores._fields, "log_joint", "seconds")
_RESULT = {
    "scores": dict[str, dict[str, float]],
    "log_joint": Finite,
    "seconds": Finite,
    "verdict": str,
}
_TEXTS = ("corpus", "model", "gold", "verdict", "run", "error")
_COLUMNS = ("corpus", "model", "seed", "gold", *_FIGURES, "verdict", "run", "error")


def grid(
    recipe: PathLike,
    out: PathLike | None = None,
    *,
    data: PathLike | None = None,
    scheduler: str | None = None,
    jobs: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    r"""Fit every combination of the corpora, models and seeds that a recipe lists.

    A combination that is already in the folder is not fitted again.

    Args:
        recipe: A TOML file. Its relative paths start from its own folder.
        out: The folder for the runs and the table. By default runs/ and the recipe's name.
        data: The folder that the paths of corpora start from, in place of the recipe's.
        scheduler: The address of a Dask scheduler. Without one, the fits run on this machine.
        jobs: The number of fits at a time. By default one for each core, or 32 on a cluster.
        progress: Whether to show progress on standard error.

    Returns:
        The table of results, also written to results.tsv. A fit that failed has an `error`.

    Examples:
        >>> from pathlib import Path
        >>> import ppl_pos
        >>> _ = Path("pets.txt").write_text("the/DT dog/NN\nthe/DT cat/NN\na/DT dog/NN\n")
        >>> _ = Path("pets.toml").write_text('''
        ... corpora.pets = { file = "pets.txt", tags = 2 }
        ... models.brown = { model = "brown" }''')
        >>> ppl_pos.grid("pets.toml", jobs=1, progress=False)["many_to_one"].tolist()
        [1.0]
    """
    if jobs is not None and jobs < 1:
        raise InputError(f"jobs must be at least 1, not {jobs}")
    cells, home, folder = read_recipe(Path(recipe)), Path(recipe).parent, grid_folder(recipe, out)
    check_writable(folder)
    reader = CellReader(home, home if data is None else Path(data), folder)
    results = _Results(cells, folder, progress)
    waiting: dict[int, CellCall] = {}
    for index, cell in enumerate(cells):
        try:
            call = reader.read(cell)
            for part in (call.folder, *call.folder.parents[:-1]):
                refuse_link(folder / part)
            if is_run(folder / call.folder):
                results.add_saved(index, call, "was done already")
            else:
                waiting[index] = call
        except Exception as error:  # a user's file can raise anything
            results.add_failure(index, error)
    if waiting:
        _run(waiting, results, scheduler, jobs or (_CLUSTER_JOBS if scheduler else cores()))
    table = results.table()
    cells_as_text = {name: table[name].map(as_cell) for name in _TEXTS}
    text = table.assign(**cells_as_text).to_csv(sep="\t", index=False, lineterminator="\n")
    write_output(folder / TABLE, text, follow=False)
    return table


def grid_folder(recipe: PathLike, out: PathLike | None) -> Path:
    return Path("runs", Path(recipe).stem) if out is None else Path(out)


class _Results:
    """Collects a row of the table for each cell, from any thread."""

    def __init__(self, cells: list[Cell], folder: Path, progress: bool) -> None:
        self._cells, self._folder, self._progress = cells, folder, progress
        self._rows: dict[int, dict[str, Any]] = {}
        self._lock = threading.RLock()

    def unfinished(self, call: CellCall) -> Path:
        return unfinished(self._folder / call.folder)

    def add_new(self, index: int, call: CellCall, files: dict[str, bytes]) -> None:
        with self._lock, writing(self._folder / call.folder, overwrite=True) as staging:
            for name, content in files.items():
                (staging / Path(name).name).write_bytes(content)
        shutil.rmtree(self.unfinished(call), ignore_errors=True)
        self.add_saved(index, call, "is done")

    def add_saved(self, index: int, call: CellCall, news: str) -> None:
        run = self._folder / call.folder
        try:
            saved = json.loads(regular_file(run / RESULT).read_bytes())
            result = {name: checked_entry(saved, name, kind) for name, kind in _RESULT.items()}
            scores = result.pop("scores")[call.gold] if call.gold else {}
            scores = {name: scores[name] for name in Scores._fields if call.gold}
        except (OSError, ValueError, KeyError, RecursionError) as error:
            raise InputError(f"{run} is damaged ({error}): delete it to fit it again") from None
        self._add(index, {"gold": call.gold or "", **scores, **result, "run": str(run)}, news)

    def add_failure(self, index: int, error: Exception) -> None:
        cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        self._add(index, {"error": " ".join(cause.split())}, f"failed: {cause}")

    def table(self) -> pd.DataFrame:
        rows = [self._rows[index] for index in sorted(self._rows)]
        return pd.DataFrame(rows, columns=_COLUMNS).astype(dict.fromkeys(_FIGURES, float))

    def _add(self, index: int, values: dict[str, Any], news: str) -> None:
        corpus, model, seed, *_ = self._cells[index]
        with self._lock:
            names = {"corpus": corpus, "model": model, "seed": seed}
            self._rows[index] = dict.fromkeys(_TEXTS, "") | names | values
            count = f"{len(self._rows)}/{len(self._cells)}"
            announce(f"[{count}] {corpus}, {model}, seed {seed} {news}", self._progress)


def _run(waiting: dict[int, CellCall], results: _Results, scheduler: str | None, jobs: int) -> None:
    queue = list(waiting.items())
    with connect(scheduler) as workers:

        def run_cell(number: int, check_cancelled: Callable[[], None]) -> None:
            index, call = queue[number]
            try:
                make = partial(call.make, None if scheduler else results.unfinished(call))
                files = workers.call(make, check_cancelled)
                results.add_new(index, call, files)
            except StoppedError:
                raise
            except Exception as error:
                results.add_failure(index, error)

        in_threads(len(queue), run_cell, jobs)
