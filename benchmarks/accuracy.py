"""Run a recipe of corpora x models x seeds, and print its scores as Markdown."""

import argparse
import sys
import tempfile
from pathlib import Path

import pandas as pd

import ppl_pos


def print_table(cells: pd.DataFrame) -> None:
    """Print models against corpora, with whichever are more numerous as the rows."""
    rows = [["", *cells["corpus"].unique(), "mean"]]
    for model, results in cells.groupby("model", sort=False):
        columns = [seeds for _, seeds in results.groupby("corpus", sort=False)]
        columns.append(results.groupby("seed").mean(numeric_only=True))
        rows.append([model, *map(_summary, columns)])
    if len(rows[0]) > len(rows):
        rows = [list(row) for row in zip(*rows, strict=True)]
    rows.insert(1, ["---"] * len(rows[0]))
    print("\n".join(f"| {' | '.join(row)} |" for row in rows))


def _summary(seeds: pd.DataFrame) -> str:
    """Mean many-to-one, its range over seeds, and mean V-measure."""
    accuracy, v_measure = 100 * seeds["many_to_one"], 100 * seeds["v_measure"]
    spread = f"{accuracy.min():.1f}-{accuracy.max():.1f}"
    return f"{accuracy.mean():.1f} ({spread}) / {v_measure.mean():.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recipe", type=Path)
    parser.add_argument("data", type=Path, help="the folder that holds the recipe's files")
    parser.add_argument("--jobs", type=int, help="runs at a time; by default one a core")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as out:  # cells kept from other code would be stale
        cells = ppl_pos.grid(arguments.recipe, out, data=arguments.data, jobs=arguments.jobs)
    if cells["error"].any():
        sys.exit("some cells failed")
    print_table(cells)


if __name__ == "__main__":
    main()
