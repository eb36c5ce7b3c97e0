"""How far `compare` flatters a sampler that continues without the held-out sentences."""

import argparse

import numpy as np

import ppl_pos

CASES = [(model, 20) for model in ("dp-1hmm", "pyp-1hmm", "pyp-hmm")]
CASES += [("pyp-1hmm-shape", tags) for tags in (10, 20, 40, 80, 160)]


def per_token(text: str, model: str, tags: int, seed: int) -> list[float]:
    run = ppl_pos.fit(text, tags, model=model, seed=seed, chains=1, progress=False)
    tables = (ppl_pos.compare([run], refit=refit).table for refit in (False, True))
    return [table["per_token"].item() for table in tables]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("text")
    parser.add_argument("--seeds", type=int, default=2)
    arguments = parser.parse_args()
    print("| Model | Tags | Continued | Refitted | Difference |\n|---|---|---|---|---|")
    for model, tags in CASES:
        seeds = [per_token(arguments.text, model, tags, seed) for seed in range(arguments.seeds)]
        quick, fair = np.mean(seeds, axis=0)
        print(
            f"| `{model}` | {tags} | {quick:.3f} | {fair:.3f} | {quick - fair:+.3f} |", flush=True
        )


if __name__ == "__main__":
    main()
