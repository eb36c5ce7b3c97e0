"""Running the cells of a recipe, keeping each as it finishes, and making one table of them."""

import json
import shutil
import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ppl_pos.analysis.metrics import Scores
from ppl_pos.corpus.reading import PathLike
from ppl_pos.errors import InputError
from ppl_pos.fitting.grid.cells import RESULT, CellCall, CellReader, unfinished
from ppl_pos.fitting.grid.recipes import Cell, read_recipe
from ppl_pos.runs.folder import check_writable, is_run, refuse_link, regular_file, writing
from ppl_pos.runtime.checks import Finite, checked_entry
from ppl_pos.runtime.console import announce
from ppl_pos.runtime.display import as_cell
from ppl_pos.runtime.files import write_output
from ppl_pos.runtime.threads import StoppedError, cores, in_threads
from ppl_pos.runtime.workers import connect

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
