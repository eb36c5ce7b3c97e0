"""What a sweep costs in `fit` under Pyro, against the same program under NumPyro."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from processes import median_and_range
from variants import timed

import ppl_pos
from ppl_pos.corpus.reading import read

CASES = [("pyp-1hmm-lm", 60), ("pyp-hmm", 20)]


def seconds_a_sweep(text: ppl_pos.Corpus, tags: int, **options: Any) -> float:
    return timed(lambda: ppl_pos.fit(text, tags, chains=1, case="keep", progress=False, **options))[
        1
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpora", type=Path, nargs="+")
    parser.add_argument("--tags", type=int, default=45)
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    print("| Corpus | Model | NumPyro, ms | Pyro, ms | Ratio |\n|---|---|---|---|---|")
    for path in arguments.corpora:
        text = ppl_pos.Corpus.from_sentences(read(path).sentences)
        for model, sweeps in CASES:
            options = {"model": model, "sweeps": sweeps}
            theirs, ours = 1000 * np.transpose(
                [
                    [
                        seconds_a_sweep(text, arguments.tags, backend=b, seed=seed, **options)
                        for b in ("numpyro", "pyro")
                    ]
                    for seed in range(arguments.rounds)
                ]
            )
            times = f"{np.median(theirs):.0f} | {np.median(ours):.0f}"
            ratio = median_and_range(list(ours / theirs))
            print(f"| {path.name.split('.')[0]} | `{model}` | {times} | {ratio} |", flush=True)


if __name__ == "__main__":
    main()
