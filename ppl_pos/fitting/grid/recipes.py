"""Reading a recipe of corpora x models x seeds."""

import inspect
import tomllib
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from ppl_pos.corpus.sources.decoding import UndecodableError, read_text
from ppl_pos.errors import InputError
from ppl_pos.fitting.fit import fit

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
