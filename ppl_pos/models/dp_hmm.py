"""The Dirichlet process HMM of Blunsom and Cohn (2011): their model without discounts."""

from numpyro import handlers

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.models.pyp_hmm import pyp_hmm


def dp_hmm(corpus: Corpus, num_tags: int, *, order: int = 3) -> None:
    """`pyp_hmm` over whole words, with every discount fixed at 0."""
    levels = ("unigram", "bigram", "trigram", "emission")
    with handlers.condition(data={f"{level}_discount": 0.0 for level in levels}):
        pyp_hmm(corpus, num_tags, spelling=False, order=order)
