"""Run a recipe of corpora x models x seeds, and print its scores as Markdown."""

import argparse
import multiprocessing
import sys
import time
import tomllib
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import ppl_pos


def run_cell(recipe: dict[str, Any], data: Path, cell: tuple[str, str, int]) -> list[float]:
    """Many-to-one and V-measure in percent, CPU seconds, and the mean log joint."""
    model, name, seed = cell
    corpus, settings = recipe["corpora"][name], recipe["settings"] | recipe["models"][model]
    start = time.process_time()
    run = ppl_pos.fit(data / corpus["file"], corpus["tags"], seed=seed, progress=False, **settings)
    seconds, scores = time.process_time() - start, run.evaluate()[corpus["gold"]]
    log_joint = float(run.posterior["sample_stats"]["lp"].to_numpy().mean(dtype=float))
    result = [100 * scores.many_to_one, 100 * scores.v_measure, seconds, log_joint]
    print(*cell, *np.round(result, 1), sep="\t", file=sys.stderr)
    return result


def print_table(recipe: dict[str, Any], results: np.ndarray) -> None:
    """results: [models, corpora, seeds, figures]. The longer of the first two axes runs down."""
    rows = [["", *recipe["corpora"], "mean"]]
    for model, figures in zip(recipe["models"], results, strict=True):
        columns = [*figures, figures.mean(axis=0)]
        rows.append([model, *(_summary(seeds) for seeds in columns)])
    if len(rows[0]) > len(rows):
        rows = [list(row) for row in zip(*rows, strict=True)]
    rows.insert(1, ["---"] * len(rows[0]))
    print("\n".join(f"| {' | '.join(row)} |" for row in rows))


def _summary(seeds: np.ndarray) -> str:
    """Mean many-to-one, its range over seeds, and mean V-measure."""
    accuracy, v_measure = seeds[:, 0], seeds[:, 1]
    spread = f"{accuracy.min():.1f}-{accuracy.max():.1f}"
    return f"{accuracy.mean():.1f} ({spread}) / {v_measure.mean():.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recipe", type=Path)
    parser.add_argument("data", type=Path, help="the folder that holds the recipe's files")
    parser.add_argument("--jobs", type=int, help="runs at a time; by default one a core")
    arguments = parser.parse_args()
    recipe = tomllib.loads(arguments.recipe.read_text("utf-8"))
    axes = [recipe["models"], recipe["corpora"], recipe["seeds"]]
    with ProcessPoolExecutor(arguments.jobs, multiprocessing.get_context("spawn")) as pool:
        results = list(pool.map(partial(run_cell, recipe, arguments.data), product(*axes)))
    print_table(recipe, np.reshape(results, (*map(len, axes), -1)))


if __name__ == "__main__":
    main()
