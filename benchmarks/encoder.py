"""What a pretrained encoder adds to the default model, to the guess, and after 400 answers."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from annotation import BATCH, Gold, answering, fitted
from guess_weights import weights_without

import ppl_pos
from ppl_pos.analysis import score
from ppl_pos.corpus.reading import read


def measure(folder: Path, gold: Gold, weights: Path | None) -> dict[str, float]:
    run = ppl_pos.load(folder, learned=False)
    scores = score(run.classes, gold.tags.tolist())
    figures = {"many-to-one": scores.many_to_one, "V-measure": scores.v_measure}
    marks = [0, 400] if weights else [400]
    for mark, annotator in zip(
        marks, answering(folder, gold, BATCH, marks, weights=weights), strict=True
    ):
        annotator.guess() if weights else annotator.learn()
        figures[f"{mark} answers"] = gold.right(folder)[0].mean()
    return figures | ({"weight": run.corpus._encoded.weight} if run.corpus._encoded else {})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", type=Path, help="a folder in which to keep the fits")
    parser.add_argument("corpora", type=Path, nargs="+")
    parser.add_argument("--folds", type=Path, required=True, help="that of guess_weights.py")
    parser.add_argument("--encoder", default="FacebookAI/xlm-roberta-base")
    parser.add_argument("--seed", type=int, default=0)
    arguments, rows = parser.parse_args(), {}
    warnings.filterwarnings("ignore", ".*has lost")  # each measurement starts without answers
    for path in arguments.corpora:
        document, name = read(path), path.name.split(".")[0]
        column = "xpos" if name == "en-wsj" else "upos"
        gold = Gold(document, column, np.ones(document.num_sentences, bool))
        weights = weights_without(name, arguments.folds) if column == "upos" else None
        for suffix, encoder in (("", None), ("-encoded", arguments.encoder)):
            folder = fitted(arguments.runs / f"{name}{suffix}", gold, arguments.seed, encoder)
            rows[name, "with" if encoder else "without"] = measure(folder, gold, weights)
    print((100 * pd.DataFrame(rows).T).round(1).to_string())


if __name__ == "__main__":
    main()
