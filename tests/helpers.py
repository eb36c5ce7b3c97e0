"""Small corpora and ways to sample that several test files use."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer import MCMC

from ppl_pos import Corpus

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared" / "data"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared/data is absent")

TYPE_CASE = [["aa", "b", "aa"], ["ab", "ab", "b"], ["ba"]]
TOKEN_CASE = [["ab", "b", "ab"], ["b", "b"]]

LEXICON = {
    "DET": ["the", "a", "this"],
    "ADJ": ["joyful", "careful", "useful", "playful", "hopeful"],
    "NOUN": ["cats", "dogs", "birds", "rats", "cows", "hens", "pigs", "owls"],
    "VERB": ["chased", "liked", "watched", "pushed", "called", "kicked"],
}


def toy_text(count=150, seed=0):
    """Sentences of a language with four plain classes, and the class of every token."""
    rng = np.random.default_rng(seed)

    def phrase():
        return ["DET", "ADJ", "NOUN"] if rng.random() < 0.5 else ["DET", "NOUN"]

    classes = [[*phrase(), "VERB", *phrase()] for _ in range(count)]
    sentences = [[str(rng.choice(LEXICON[name])) for name in names] for names in classes]
    return sentences, [name for names in classes for name in names]


def as_conllu(sentences, upos):
    tags = iter(upos)
    return "".join(
        "".join(f"{i}\t{word}\t_\t{next(tags)}\t_\t_\t_\t_\t_\t_\n" for i, word in enumerate(s, 1))
        + "\n"
        for s in sentences
    )


def fixed(model, discount=0.5, concentration=1.0):
    """The model with all hyperparameters that `pitman_yor` would sample held at two values."""

    def value(site):
        values = {"discount": discount, "concentration": concentration}
        return values.get(site["name"].rpartition("_")[2])

    return handlers.condition(model, condition_fn=value)


def run_mcmc(kernel, sentences, draws, warmup=50, seed=0, **model_kwargs):
    mcmc = MCMC(kernel, num_warmup=warmup, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.key(seed), Corpus.from_sentences(sentences), **model_kwargs)
    return mcmc


def run_python(*arguments, cwd=None, timeout=300, **environment):
    """Run a fresh interpreter, which must succeed. Returns what it printed."""
    result = subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        encoding="utf-8",
        cwd=cwd,
        timeout=timeout,
        env=os.environ | environment,
    )
    assert result.returncode == 0, result.stderr
    return result.stdout
