"""How far independent chains agree, how well discounts mix, and how much the start decides."""

import argparse
import time
from pathlib import Path
from typing import Any

import arviz_stats
import numpy as np
import pandas as pd

import ppl_pos
from ppl_pos.analysis import score
from ppl_pos.corpus.reading import read

SMALL = 100_000  # tokens


def gold_tags(path: Path) -> np.ndarray:
    """Return the number of each token's gold tag: UPOS, or the Penn tag in en-wsj."""
    tags = read(path).gold["xpos" if path.name.startswith("en-wsj") else "upos"]
    return np.unique(tags, return_inverse=True)[1]


def timed_fit(path: Path, gold: np.ndarray, **options: Any) -> tuple[ppl_pos.Run, dict[str, float]]:
    """Fit as many classes as there are gold tags, and give the time and the means over chains."""
    began = time.process_time()
    run = ppl_pos.fit(path, int(gold.max()) + 1, progress=False, **options)
    return run, {
        "CPU seconds": time.process_time() - began,
        "Log joint": float(run.posterior["sample_stats"]["lp"].astype(float).mean()),
        "Many-to-one": 100 * np.mean([score(tags, gold).many_to_one for tags in run.chain_classes]),
    }


def of_chains(path: Path, gold: np.ndarray, seed: int) -> dict[str, float]:
    run, figures = timed_fit(path, gold, chains=4, seed=seed)
    draws = run.posterior["posterior"].to_dataset()
    discounts = draws[[name for name in draws if str(name).endswith("_discount")]].to_dataarray()
    worst = [arviz_stats.ess(discounts.isel(chain=[chain])).min() for chain in range(4)]
    scores = score(run.classes, gold)
    return figures | {
        "Agreement": 100 * run.agreement[np.triu_indices(4, 1)].mean(),
        "Effective draws": float(np.mean(worst)),
        "Chosen: many-to-one": 100 * scores.many_to_one,
        "Chosen: V-measure": 100 * scores.v_measure,
    }


def of_starts(data: Path, chains: int, seed: int) -> dict[str, dict[str, float]]:
    wsj, swedish = data / "en-wsj.conllu.gz", data / "sv-talbanken.conllu.gz"
    gold = {path: gold_tags(path) for path in (wsj, swedish)}
    paper = {"model": "pyp-1hmm-lm", "case": "keep", "sweeps": 200}
    shape = {"model": "pyp-1hmm-shape"}
    from_gold = shape | {"init": lambda *_: gold[swedish], "sweeps": 100}
    cases: dict[str, tuple[Path, dict[str, Any]]] = {
        "en-wsj, frequency": (wsj, paper | {"init": "frequency"}),
        "en-wsj, merging": (wsj, paper | {"init": "merging"}),
        "sv-talbanken, merging": (swedish, shape),
        "sv-talbanken, gold tags": (swedish, from_gold),
        "sv-talbanken, gold tags, not annealed": (swedish, from_gold | {"anneal": False}),
    }
    return {
        name: timed_fit(path, gold[path], chains=chains, seed=seed, **options)[1]
        for name, (path, options) in cases.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figures", choices=["chains", "starts"])
    parser.add_argument("data", type=Path, help="a folder of corpora, as *.conllu.gz")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    ppl_pos.fit([["a", "b"]], 2, sweeps=12, progress=False)  # compiling is not timed
    if arguments.figures == "starts":
        table = pd.DataFrame(of_starts(arguments.data, 3, arguments.seed)).T
    else:
        paths = sorted(arguments.data.glob("*.conllu.gz"))
        golds = {path: gold for path in paths if len(gold := gold_tags(path)) < SMALL}
        rows = {p.name.split(".")[0]: of_chains(p, g, arguments.seed) for p, g in golds.items()}
        table = pd.DataFrame(rows).T
        table.loc["mean"] = table.mean()
    print(table.round(1).to_string())


if __name__ == "__main__":
    main()
