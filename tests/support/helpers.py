"""Small corpora and ways to sample that several test files use."""

import bz2
import codecs
import gzip
import lzma
import math
import os
import subprocess
import sys
from collections import Counter
from math import log
from pathlib import Path

import jax
import numpy as np
import pytest
from hmmlearn.hmm import CategoricalHMM
from hypothesis import settings
from numpyro import handlers
from numpyro.infer import MCMC
from scipy import sparse

from ppl_pos import Corpus
from ppl_pos.corpus.ngrams.counted import Counted, count_in_memory
from ppl_pos.hmm.tables import Tables

ROOT = Path(__file__).parents[2]
SHARED = ROOT.parent / "shared" / "data"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared/data is absent")

TYPE_CASE = [["aa", "b", "aa"], ["ab", "ab", "b"], ["ba"]]
TOKEN_CASE = [["ab", "b", "ab"], ["b", "b"]]

SAVED_AS = {
    "utf-8": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-be with bom": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16-le": lambda text: text.encode("utf-16-le"),
    "utf-16-be": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "trailing spaces": lambda text: text.replace("\n", "  \n").encode(),
    "no last newline": lambda text: text.rstrip().encode(),
    "blank lines": lambda text: f"\n\n{text}\n \n".encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode("utf-16")),
    "xz": lambda text: lzma.compress(text.encode()),
}
seeded = settings(max_examples=200, derandomize=True, deadline=None, database=None)

LEXICON = {
    "DET": ["the", "a", "this"],
    "ADJ": ["joyful", "careful", "useful", "playful", "hopeful"],
    "NOUN": ["cats", "dogs", "birds", "rats", "cows", "hens", "pigs", "owls"],
    "VERB": ["chased", "liked", "watched", "pushed", "called", "kicked"],
}


def in_matrix(*values, **options):
    """A case that `make test` leaves to `make test-matrix`, as another covers its mechanism."""
    return pytest.param(*values, marks=pytest.mark.matrix, **options)


def toy_text(count=150, seed=0):
    """Sentences of a language with four plain classes, and the class of every token."""
    rng = np.random.default_rng(seed)

    def phrase():
        return ["DET", "ADJ", "NOUN"] if rng.random() < 0.5 else ["DET", "NOUN"]

    classes = [[*phrase(), "VERB", *phrase()] for _ in range(count)]
    sentences = [[str(rng.choice(LEXICON[name])) for name in names] for names in classes]
    return sentences, [name for names in classes for name in names]


SENTENCES, GOLD = toy_text()
GOLD_IDS = np.unique(GOLD, return_inverse=True)[1]


def assert_same_draws(run, other):
    assert run.posterior.equals(other.posterior)
    assert np.array_equal(run.chain_classes, other.chain_classes)
    assert np.array_equal(run.confidence, other.confidence) and run.verdict == other.verdict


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


def counted_of(sentences, order=3, cutoff=1, times=1):
    corpus = Corpus.from_sentences(sentences)
    orders = [
        own._replace(values=own.values * times) for own in count_in_memory(corpus, order, cutoff)
    ]
    return Counted.of(corpus.vocabulary, orders[0].values, orders=orders)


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


def random_tables(rng, num_words, num_tags, reach=1, density=1.0):
    kept = rng.random((num_words, num_tags)) < density
    kept[range(num_words), rng.integers(num_tags, size=num_words)] = True
    emissions = sparse.csr_array(kept * rng.random(kept.shape) ** 3)
    return Tables(rng.random((num_tags + 1,) * (reach + 1)) ** 3, emissions).normalized()


def as_hmmlearn(tables, **options):
    """The boundary becomes a last state, which alone emits a last symbol."""
    peer = CategoricalHMM(len(tables.transitions), init_params="", **options)
    peer.startprob_, peer.transmat_ = tables.transitions[-1], tables.transitions
    peer.emissionprob_ = sparse.block_diag([tables.emissions.T, [[1.0]]]).toarray()
    return peer


def treebank(rows):
    return "".join(
        "".join(f"{i}\t{w}\t_\t{t}\t_\t_\t{h}\tgold\t_\t_\n" for i, (w, t, h) in enumerate(s, 1))
        + "\n"
        for s in rows
    )


def trees():
    """A verb alone or with nouns, each of which may have a determiner."""
    rng = np.random.default_rng(0)
    for subject, object_ in rng.integers(3, size=(150, 2)):
        verb = subject + 1
        before = [("the", "DET", verb - 1), ("cat", "NOUN", verb)][2 - subject :]
        after = [("the", "DET", verb + 2), ("cat", "NOUN", verb)][2 - object_ :]
        yield [*before, ("sees", "VERB", 0), *after, (".", "PUNCT", verb)]


def best_fit(pairs):
    """The log likelihood of the second of each pair given the first, at its highest."""
    counts, totals = Counter(pairs), Counter(first for first, _ in pairs)
    return sum(n * log(n / totals[first]) for (first, _), n in counts.items())


ARPA = """
\\data\\
ngram 1=4
ngram 2=3
ngram 3=2

\\1-grams:
{0.5}\t</s>
-99\t<s>\t{0.5714285714}
{0.3}\ta\t{0.6666666667}
{0.2}\tb

\\2-grams:
{0.6}\t<s> a\t{0.5}
{0.4}\ta b
{0.4}\ta </s>

\\3-grams:
{0.7}\t<s> a b
{0.1}\t<s> a a

\\end\\
"""
ARPA = "".join(
    f"{math.log10(float(part)):.9f}" if index % 2 else part
    for index, part in enumerate(ARPA.replace("}", "{").split("{"))
)
