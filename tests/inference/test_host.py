"""A chain without XLA, against the same chain through it."""

import jax
import numpy as np
import numpyro
import pytest
from helpers import SENTENCES

from ppl_pos import Corpus
from ppl_pos import measures as m
from ppl_pos.inference import TypeGibbs
from ppl_pos.inference.collapsed.programs.numpyro_program import Program
from ppl_pos.inference.host import HostAlgorithm, first_key, folded_in, runs_on_host
from ppl_pos.inference.kernels import KernelAlgorithm

CORPUS = Corpus.from_sentences(SENTENCES)


def hmm(corpus, num_tags, concentration=None, factor=False):

    priors = {"discount": numpyro.distributions.Beta(2.0, 3.0), "concentration": 1.0}
    numpyro.factor("constant", 2.5)
    transition = m.pitman_yor("bigram", m.uniform_tags(num_tags), [m.TAG[-1]], **priors)
    words = m.uniform_words(corpus)
    emission = m.pitman_yor("emission", words, [m.TAG[0]], concentration=concentration)
    tags = m.sample("tags", m.TagSequence(transition, corpus.lengths))
    m.sample("words", m.Emission(emission, tags), obs=corpus.words)
    numpyro.deterministic("zeros", (tags == 0).sum() * emission.discount)
    if factor:
        numpyro.factor("few", -0.1 * (tags == 0).sum())


def test_the_keys_are_those_of_jax():
    key = jax.random.key(2**31 + 5)
    expected = jax.random.key_data(jax.random.split(jax.random.fold_in(key, 7), 3))
    ours = [folded_in(folded_in(first_key(2**31 + 5), 7), number) for number in range(3)]
    assert np.array_equal(ours, expected)


def test_each_goes_on_from_the_checkpoint_of_the_other_with_the_same_draws():
    program = Program(hmm, (CORPUS, 3), {})
    both = [own(program, TypeGibbs(hmm), 5, 2) for own in (HostAlgorithm, KernelAlgorithm)]
    states = [own.init(1, None) for own in both]
    for _ in range(6):
        ours, theirs = (own.step(state) for own, state in zip(both, states, strict=True))
        saved = [own.to_arrays(end[0]) for own, end in zip(both, (ours, theirs), strict=True)]
        found, expected = (saved[0], *ours[1:]), (saved[1], *theirs[1:])
        jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, 1e-5, 1e-5), found, expected)
        states = [own.from_arrays(arrays) for own, arrays in zip(both, saved[::-1], strict=True)]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, True),
        ({"factor": True}, False),
        ({"concentration": numpyro.distributions.LogNormal(0, 1)}, False),
    ],
)
def test_a_site_that_needs_jax_gets_it(options, expected):
    assert runs_on_host(Program(hmm, (CORPUS, 3), options), TypeGibbs(hmm)) == expected
