"""The parser's directed accuracy, from gold tags, from learned tags and from unnamed classes."""

import argparse
import io
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from annotation import BATCH, Gold, answering, fitted

import ppl_pos
from ppl_pos.corpus.reading import read
from ppl_pos.grammar import Parser

ANSWERS = 400


def scores(text: Any, classes: ppl_pos.Run | None = None, **options: Any) -> dict[str, float]:
    parser = Parser.fit(text, classes=classes, progress=False, **options)
    return parser.evaluate(text, classes=classes, max_length=None)


def universal(path: Path, runs: Path) -> dict[str, float]:
    text = read(path)
    gold = Gold(text, "upos", np.ones(len(text.sentences), bool))
    folder = fitted(runs / path.name.split(".")[0], gold, seed=0)
    next(answering(folder, gold, BATCH, [ANSWERS])).learn()
    learned = read(io.StringIO(ppl_pos.load(folder).tag_conllu(path, replace_upos=True)))
    found = scores(text)
    return {
        "gold": found.pop("accuracy"),
        "learned": scores(learned, column="upos")["accuracy"],
        "classes": scores(text, ppl_pos.load(folder, learned=False))["accuracy"],
        **found,
    }


def penn(path: Path) -> dict[str, float]:
    """Score the parser as Berg-Kirkpatrick et al. (2010) do, on sentences of up to ten words."""
    basic, full = (
        Parser.fit(path, features=features, progress=False).evaluate(path)
        for features in ("none", "default")
    )
    return {"basic": basic["accuracy"], "features": full.pop("accuracy"), **full}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trees", choices=["universal", "penn"])
    parser.add_argument("corpora", type=Path, nargs="+")
    parser.add_argument("--runs", type=Path, help="a folder in which to keep the fits")
    given = parser.parse_args()
    warnings.filterwarnings("ignore", ".*has lost")  # each measurement starts without answers
    with tempfile.TemporaryDirectory() as scratch:
        runs = given.runs or Path(scratch)
        rows = {
            path.name.split(".")[0]: penn(path) if given.trees == "penn" else universal(path, runs)
            for path in given.corpora
        }
    table = 100 * pd.DataFrame(rows).T
    table.loc["mean"] = table.mean()
    print(table.round(2).to_string())


if __name__ == "__main__":
    main()
