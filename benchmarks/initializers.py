"""What each initializer does for the Pitman-Yor sampler, with and without the annealed warm-up."""

import argparse
import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

import ppl_pos
from ppl_pos.catalogue import INITIALIZERS
from ppl_pos.corpus.reading import read
from ppl_pos.inference.starts.named import named_start

PLATEAU = 0.01  # nats a token below the mean of the last tenth of the sweeps


def run_cell(arguments: argparse.Namespace, cell: tuple[str, int]) -> list[float]:
    """The start's CPU seconds; then plateau, log joint and accuracy for each kind of warm-up."""
    name, seed = cell
    corpus = ppl_pos.Corpus.from_sentences(read(arguments.corpus).sentences)
    began = time.process_time()
    start = named_start(name)(corpus, arguments.tags, np.random.default_rng(seed))
    figures = [time.process_time() - began]
    for anneal in (False, True):
        run = ppl_pos.fit(
            arguments.corpus,
            arguments.tags,
            model="pyp-1hmm-lm",
            init=lambda *_: start,
            anneal=anneal,
            chains=1,
            seed=seed,
            case="keep",
            progress=False,
        )
        groups = ("warmup_sample_stats", "sample_stats")
        trace = np.concatenate([run.posterior[group]["lp"].to_numpy()[0] for group in groups])
        final = trace[-len(trace) // 10 :].mean(dtype=float)
        plateau = int(np.argmax(trace > final - PLATEAU * len(start))) + 1
        figures += [plateau, final, 100 * run.evaluate()[arguments.gold].many_to_one]
    print(*cell, *np.round(figures, 1), sep="\t", file=sys.stderr)
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("tags", type=int)
    parser.add_argument("--gold", default="upos")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--jobs", type=int, help="runs at a time; by default one a core")
    arguments = parser.parse_args()
    cells = product(INITIALIZERS, range(arguments.seeds))
    with ProcessPoolExecutor(arguments.jobs, multiprocessing.get_context("spawn")) as pool:
        results = list(pool.map(partial(run_cell, arguments), cells))

    columns = "Sweeps to a plateau | Log joint | Many-to-one"
    print(f"| Start | Its CPU seconds | {columns} | Annealed: {columns.lower()} |\n{'|---' * 8}|")
    means = np.reshape(results, (len(INITIALIZERS), arguments.seeds, -1)).mean(axis=1)
    for name, (seconds, *figures) in zip(INITIALIZERS, means, strict=True):
        cells_text = (2 * " {:.0f} | {:,.0f} | {:.1f} |").format(*figures)
        print(f"| {name} | {seconds:.1f} |{cells_text}")


if __name__ == "__main__":
    main()
