"""What each variant in models/ costs a sweep, against pyp-1hmm-shape, and how it tags new words."""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import ppl_pos
from ppl_pos.analysis.metrics import score
from ppl_pos.catalogue import find_model
from ppl_pos.fitting.driver import ProgressDisplay

MODELS = Path(__file__).parents[1] / "models"
VARIANTS: dict[str, dict[str, Any]] = {
    "lexicon_hmm": {},
    "multinomial_mixture": {},
    "open_and_closed": {},
    "gaussian_vectors": {},
    "log_linear_prior": {},
    "previous_tag": {},
    "by_covariate": {},
    "stem_and_suffix": {},
    "partly_labelled": {"kernel": "type-then-token"},
    "lemma_tags": {},
    "infinite_hmm": {},
    "verb_in_sentence": {},
}
SKIPPED = 2  # sweeps, in which JAX compiles
SENTENCES_A_DOCUMENT, TOKENS_A_LABEL = 20, 100


def as_corpus(sentences: list[list[str]], gold: list[list[str]]) -> ppl_pos.Corpus:
    """Make a corpus with made-up documents, and a gold label on every hundredth token."""
    numbers = iter(range(sum(map(len, gold))))
    labels = [[None if next(numbers) % TOKENS_A_LABEL else tag for tag in tags] for tags in gold]
    documents = [number // SENTENCES_A_DOCUMENT for number in range(len(sentences))]
    return ppl_pos.Corpus.from_sentences(
        sentences, covariates={"Label": labels, "document": documents}
    )


def timed(fit: Callable[[], ppl_pos.Run]) -> tuple[ppl_pos.Run, float]:
    """Return the run, and a sweep's mean CPU seconds with its updates and summaries."""
    stamps: list[float] = []
    with mock.patch.object(
        ProgressDisplay, "report", lambda *_: stamps.append(time.process_time())
    ):
        return fit(), float(np.diff(stamps[SKIPPED:]).mean())


def on_rare_words(
    run: ppl_pos.Run, gold: np.ndarray, new: list, new_gold: np.ndarray
) -> list[float]:
    """Many-to-one accuracy on the new text's tokens of unseen words, and of words seen once."""
    counts = np.zeros((len(run.class_names), gold.max() + 1))
    np.add.at(counts, (run.classes, gold), 1)
    right = counts.argmax(axis=1)[np.concatenate(run.tag(new))] == new_gold
    seen = run.words()["tokens"].to_dict()
    frequencies = np.array([seen.get(word, 0) for sentence in new for word in sentence])
    return [right[frequencies == count].mean() for count in (0, 1)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("variants", nargs="*", default=list(VARIANTS))
    parser.add_argument("--tags", type=int, default=45)
    parser.add_argument("--gold", default="xpos")
    parser.add_argument("--sweeps", type=int, default=60)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    text = ppl_pos.read(arguments.corpus)
    cut, tags = len(text.sentences) * 9 // 10, text.gold[arguments.gold]
    corpus = as_corpus(text.sentences[:cut], tags[:cut])
    gold, new_gold = np.split(
        np.unique(np.concatenate(tags), return_inverse=True)[1], [len(corpus.words)]
    )
    fit = partial(ppl_pos.fit, corpus, arguments.tags, chains=1, case="keep", progress=False)

    print("| Model | Sweep, ms | Ratio | Many-to-one | V-measure | Unseen | Seen once |")
    print("|---" * 7 + "|")
    default = 0.0
    for name in ("pyp-1hmm-shape", *arguments.variants):
        model = find_model(str(MODELS / f"{name}.py")).load() if name in VARIANTS else name
        options = {"model": model, "init": "frequency", "sweeps": arguments.sweeps}
        run, seconds = timed(partial(fit, **options, **VARIANTS.get(name, {})))
        default, scores = default or seconds, score(run.classes, gold)
        rare = on_rare_words(run, gold, text.sentences[cut:], new_gold)
        shares = " | ".join(f"{100 * x:.1f}" for x in (scores.many_to_one, scores.v_measure, *rare))
        print(
            f"| `{name}` | {1000 * seconds:.0f} | {seconds / default:.2f} | {shares} |", flush=True
        )


if __name__ == "__main__":
    main()
