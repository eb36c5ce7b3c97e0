"""What a sweep of each variant with further structure costs, and how well the variant tags."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from variants import MODELS, SENTENCES_A_DOCUMENT, timed

import ppl_pos
from ppl_pos.analysis.metrics import score
from ppl_pos.catalogue import find_model

BUILT_IN = {"type": "pyp-1hmm-lm", "token": "pyp-hmm-lm"}
VARIANTS = [
    "document_content",
    "lexicalized_hmm",
    "nested_states",
    "hmm_lda",
    "mixture_of_hmms",
    "two_corpora",
    "sticky_hdp_hmm",
    "prefix_stem_suffix",
    "ambiguity_classes",
    "previous_tag",
    "by_covariate",
    "stem_and_suffix",
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["speed", "accuracy"])
    parser.add_argument("corpus", type=Path)
    parser.add_argument("variants", nargs="*", default=VARIANTS)
    parser.add_argument("--tags", type=int, default=45)
    parser.add_argument("--gold", default="xpos")
    parser.add_argument("--sweeps", type=int, default=16, help="for the speed")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    text = ppl_pos.read(arguments.corpus)

    def fit(name: str, **options: Any) -> ppl_pos.Run:
        """A document is some sentences in a row, or for `two_corpora` half of the text."""
        count = len(text.sentences)
        size = (count + 1) // 2 if name == "two_corpora" else SENTENCES_A_DOCUMENT
        documents = {"document": (np.arange(count) // size).tolist()}
        corpus = ppl_pos.Corpus.from_sentences(text.sentences, covariates=documents)
        model = find_model(str(MODELS / f"{name}.py")).load() if name in VARIANTS else name
        options |= {"chains": 1, "case": "keep", "progress": False, "seed": arguments.seed}
        return ppl_pos.fit(corpus, arguments.tags, model=model, **options)

    if arguments.table == "accuracy":
        gold = np.unique(np.concatenate(text.gold[arguments.gold]), return_inverse=True)[1]
        print_accuracy(fit, arguments.variants, gold)
    else:
        classes = fit("exchange").classes
        settled = partial(fit, init=lambda *_: classes, anneal=False, sweeps=arguments.sweeps)
        print_speed(settled, arguments.variants)


def print_speed(fit: Callable[..., ppl_pos.Run], variants: list[str]) -> None:
    """The built-in model is timed again beside each variant, since a machine's speed drifts."""
    print("| Model | `type`, ms | Ratio | `token`, ms | Ratio |\n" + "|---" * 5 + "|")
    for name in variants:
        cells = []
        for kernel, built_in in BUILT_IN.items():
            theirs, ours = (
                timed(partial(fit, model, kernel=kernel))[1] for model in (built_in, name)
            )
            cells += [f"{1000 * ours:.0f}", f"{ours / theirs:.1f}"]
        print(f"| `{name}` | {' | '.join(cells)} |", flush=True)


def print_accuracy(fit: Callable[..., ppl_pos.Run], variants: list[str], gold: np.ndarray) -> None:
    print("| Model | Kernel | Many-to-one | V-measure | Words with two tags |\n" + "|---" * 5 + "|")
    for name in (BUILT_IN["type"], *variants):
        run = fit(name)
        scores, counts = score(run.classes, gold), np.zeros((len(run.corpus.vocabulary), 2**10))
        np.add.at(counts, (run.corpus.words, run.classes), 1)
        has_two = np.sort(counts)[:, -2] >= np.maximum(0.1 * counts.sum(axis=1), 2)
        examples = np.array(run.corpus.vocabulary)[has_two][:8]
        print(
            f"| `{name}` | {run.settings['kernel']} | {100 * scores.many_to_one:.1f} | "
            f"{100 * scores.v_measure:.1f} | {has_two.sum()} {', '.join(examples)} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
