"""Run blunsom_cohn.toml, and give its scores with errors over seeds, as a table and a figure."""

import argparse
import sys
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import ppl_pos

SCORES = {"many_to_one": "Many-to-one", "v_measure": "V-measure"}


def summary(cells: pd.DataFrame) -> pd.DataFrame:
    """Return each model's mean scores and their standard errors, in percent."""
    return 100 * cells.groupby("model", sort=False)[list(SCORES)].agg(["mean", "sem"])


def markdown(scores: pd.DataFrame) -> str:
    lines = [f"| Model | {' | '.join(SCORES.values())} |", "|---|---|---|"]
    for model, row in scores.iterrows():
        cells = (f"{row[name, 'mean']:.1f} ± {row[name, 'sem']:.1f}" for name in SCORES)
        lines.append(f"| {model} | {' | '.join(cells)} |")
    return "\n".join(lines)


def plot(scores: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(8, 3), layout="constrained")
    for axes, (name, title) in zip(figure.subplots(1, 2, sharey=True), SCORES.items(), strict=True):
        axes.errorbar(scores[name, "mean"], scores.index, xerr=2 * scores[name, "sem"], fmt="o")
        axes.set_xlabel(f"{title}, with two standard errors")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds the recipe's corpus")
    parser.add_argument("--out", type=Path, default=Path("runs/blunsom_cohn"))
    parser.add_argument("--jobs", type=int, help="runs at a time; by default one a core")
    arguments, recipe = parser.parse_args(), Path(__file__).with_suffix(".toml")
    cells = ppl_pos.grid(recipe, arguments.out, data=arguments.data, jobs=arguments.jobs)
    if cells["error"].any():
        sys.exit("some cells failed")
    print(markdown(summary(cells)))
    plot(summary(cells)).savefig(arguments.out / "scores.png", dpi=110)


if __name__ == "__main__":
    main()
