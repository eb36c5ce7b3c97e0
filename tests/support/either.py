"""The few array calls with which one program can run under NumPyro and under Pyro."""

import jax.numpy as jnp
import numpyro

from ppl_pos import measures as m
from ppl_pos.measures import TAG
from ppl_pos.measures.library import in_pyro

FIXED = {"discount": 0.5, "concentration": 1.0}


class _Arrays:
    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(__import__("torch") if in_pyro() else jnp, name)


xp = _Arrays()


def array(values):
    values = xp.asarray(values)
    return values.float() if in_pyro() and values.is_floating_point() else values


def library():
    return __import__("pyro") if in_pyro() else numpyro


def hmm(corpus, num_tags, **emission):
    """Returns the tags. Its measures are those of `Joint.sequence(2)` and `Joint.words`."""
    unigram = m.pitman_yor("unigram", m.uniform_tags(num_tags), **FIXED)
    bigram = m.pitman_yor("bigram", unigram, [TAG[-1]], **FIXED)
    words = m.pitman_yor("emission", m.uniform_words(corpus), [TAG[0]], **FIXED | emission)
    tags = m.sample("tags", m.TagSequence(bigram, corpus.lengths))
    m.sample("words", m.Emission(words, tags), obs=corpus.words)
    return tags


def program_class(name):
    if name == "pyro":
        from ppl_pos.pyro.program import Program
    else:
        from ppl_pos.inference.collapsed.programs.numpyro_program import Program
    return Program
