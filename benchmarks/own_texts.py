"""Whether each variant in models/ predicts a text from its own prior as well as the plain HMM.

Both start from the tags that were drawn, so that the scores are judged and not the search.
"""

import argparse
import warnings
from functools import partial

import jax
import numpy as np
from numpyro import handlers
from numpyro.infer import Predictive
from variants import MODELS

import ppl_pos
from ppl_pos.catalogue import find_model
from ppl_pos.corpus.type_tags import has_one_tag_per_word
from ppl_pos.models import pyp_hmm

TAGS, SENTENCES, DOCUMENTS, WORDS, MEAN_LENGTH = 4, 600, 6, 60, 8


def drawn(program: object, seed: int) -> tuple[ppl_pos.Corpus, np.ndarray | None, bool]:
    """Return a text of the program's words, its tags, and whether it spelled any word."""
    rng = np.random.default_rng(seed)
    words = ["".join(rng.choice(list("abcdef"), rng.integers(2, 7))) for _ in range(WORDS)]
    lengths = rng.geometric(1 / MEAN_LENGTH, SENTENCES)  # as a model of any order can make them
    shape = [rng.choice(words, length).tolist() for length in lengths]
    covariates: dict = {"document": (np.arange(SENTENCES) * DOCUMENTS // SENTENCES).tolist()}
    corpus = ppl_pos.Corpus.from_sentences(
        shape, covariates=covariates | {"Label": ["_"] * SENTENCES}
    )
    draw = Predictive(handlers.uncondition(program), num_samples=1)
    sites = draw(jax.random.key(seed), corpus, TAGS)
    ids, tags = sites["words"][0], np.asarray(sites["tags"][0]) if "tags" in sites else None
    text = [[word or "-" for word in words] for words in corpus.decode(ids)]
    covariates["Label"] = ["_"] * SENTENCES
    return ppl_pos.Corpus.from_sentences(text, covariates=covariates), tags, ids.max() >= WORDS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("variants", nargs="*", default=sorted(x.stem for x in MODELS.glob("*.py")))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| Model | Lead over the plain HMM | Error | Left out |\n" + "|---" * 4 + "|")
    for name in arguments.variants:
        program = find_model(str(MODELS / f"{name}.py")).load()
        try:
            text, tags, spells = drawn(program, arguments.seed)
        except (KeyError, ppl_pos.InputError, ppl_pos.UnsupportedProgramError):
            print(f"| `{name}` | draws no words under NumPyro | | |")
            continue
        start: dict = {} if tags is None else {"init": lambda *_, x=tags: x, "anneal": False}
        fit = partial(ppl_pos.fit, text, TAGS, sweeps=100, progress=False, **start)
        variant = fit(model=program, kernel=None if tags is None else "token")
        kernel = "type" if has_one_tag_per_word(text, variant.classes) else "token"
        runs = {
            "own": variant,
            "plain": fit(model=partial(pyp_hmm, spelling=spells), kernel=kernel),
        }
        table = ppl_pos.compare(runs).table
        lead, row = table["elpd"]["own"] - table["elpd"]["plain"], table.loc["own"]
        notes = row["stand_in"] or row["left_out"]
        print(f"| `{name}` | {lead:.0f} | {table['dse'].max():.0f} | {notes} |", flush=True)


if __name__ == "__main__":
    main()
