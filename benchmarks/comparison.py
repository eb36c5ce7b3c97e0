"""How far `compare` flatters a run when it sets sentences aside that the run was trained on.

Each model is also fitted without those sentences, and scored on them as held-out text.
"""

import argparse

import numpy as np

import ppl_pos
from ppl_pos.corpus.reading import read

MODELS = ("dp-1hmm", "pyp-1hmm", "pyp-1hmm-lm", "pyp-1hmm-shape", "pyp-hmm")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("text", help="of at most 500,000 tokens, so that a tenth is set aside")
    parser.add_argument("--tags", type=int, default=20)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    sentences = read(arguments.text).sentences
    held_out, training = sentences[9::10], [s for i, s in enumerate(sentences) if i % 10 != 9]

    def per_token(text: list, scored: list | None, seed: int) -> list[float]:
        runs = {
            model: ppl_pos.fit(
                text, arguments.tags, model=model, seed=seed, case="keep", progress=False
            )
            for model in MODELS
        }
        return ppl_pos.compare(runs, scored).table["per_token"][list(MODELS)].tolist()

    aside, refitted = (
        np.mean([per_token(text, scored, seed) for seed in range(arguments.seeds)], axis=0)
        for text, scored in ((sentences, None), (training, held_out))
    )
    print("| Model | Set aside | Held out | Difference |\n|---|---|---|---|")
    for model, flattered, fair in zip(MODELS, aside, refitted, strict=True):
        print(f"| `{model}` | {flattered:.3f} | {fair:.3f} | {flattered - fair:+.3f} |")


if __name__ == "__main__":
    main()
