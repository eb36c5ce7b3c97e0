"""How far the paper's sampler is from the posterior, on corpora small enough to count partitions.

The reference is a run of the exact kernel, and a second such run shows the sampling noise.
"""

from collections import Counter
from typing import Any

import jax
import numpy as np
from numpyro import handlers
from numpyro.infer import MCMC

from ppl_pos import Corpus
from ppl_pos.inference import TokenGibbs, TypeGibbs
from ppl_pos.models import pyp_hmm

DRAWS = 100_000
LEVELS = ("unigram", "bigram", "trigram", "emission", "char", "char_bigram")
CASES = [
    (TypeGibbs, "aa b aa / ab ab b / ba", 3),
    (TypeGibbs, "aa b aa aa aa b aa / ab ab b ab ab ab / ba b b ba ba", 3),
    (TokenGibbs, "aa b aa / b b", 2),
]


def partitions(kernel: Any, text: str, num_tags: int, seed: int) -> Counter[tuple[int, ...]]:
    mcmc = MCMC(kernel, num_warmup=100, num_samples=DRAWS, progress_bar=False)
    corpus = Corpus.from_sentences(sentence.split() for sentence in text.split("/"))
    mcmc.run(jax.random.key(seed), corpus, num_tags)
    draws = np.asarray(mcmc.get_samples()["tags"]).tolist()
    return Counter(tuple(map(tags.index, tags)) for tags in draws)


def main() -> None:
    print("| Kernel | Text | Discount | Exact | Approximate |\n|---|---|---|---|---|")
    for kernel, text, num_tags in CASES:
        for discount in (0.5, 0.9):
            held = {f"{level}_discount": discount for level in LEVELS}
            model = handlers.condition(pyp_hmm, held | {f"{x}_concentration": 1.0 for x in LEVELS})
            reference, *others = (
                partitions(kernel(model, approximate=approximate), text, num_tags, seed)
                for seed, approximate in enumerate((False, False, True))
            )
            distances = (f"{(reference - other).total() / DRAWS:.3f}" for other in others)
            print(f"| {kernel.__name__} | {text} | {discount} | {' | '.join(distances)} |")


if __name__ == "__main__":
    main()
