"""Small programs that are drawn at random from the one rule, against enumeration."""

import numpy as np
import pytest
import urns
from either import array
from tiny import draws_of

from ppl_pos import Corpus
from ppl_pos import measures as m
from ppl_pos.measures import TAG, dist, sample

TEXT = Corpus.from_sentences([["a", "b", "a"], ["ab"]])
WORDS, LENGTHS, PLACES = TEXT._tokens().tolist(), [3, 1], np.arange(4)
INDICES = {"sentence": np.array([0, 0, 0, 1]), "word": TEXT.words, "token": PLACES}


class RandomProgram:
    """It has tags and one more layer. Each part is built twice: in the language, and from urns.

    A context is a pair of functions of the two layers: for `given`, and for its value at each draw.
    """

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.index = INDICES[rng.choice(list(INDICES))]
        self.size, self.chance = self.index.max() + 1, rng.uniform(0.3, 0.7)
        self.contexts = {
            "t1": self.tag(-1),
            "t2": self.tag(-2),
            "starts": self.tag(-1, [0, 0]),
            "t0": self.tag(0),
            "next": self.tag(1, [1, 0]),
            "known": self.covariate(rng.integers(2, size=(4, 1, 1)) + np.zeros((2, 2), int)),
            "other": self.covariate(rng.integers(3, size=(4, 1, 2)).repeat(2, axis=1)),
            "both": self.covariate(rng.integers(3, size=(4, 2, 2))),
        }
        self.count = 0
        self.transitions = self.measure(self.some(["t1", "t2", "starts", "known", "other"]), "tags")
        self.emission = self.measure(["t0", *self.some(["t1", "next", "known", "both"])], "words")
        self.feature = self.emission if rng.random() < 0.5 else self.measure(["t0"], "words")
        self.outcomes = self.covariate(rng.integers(3, size=(4, 2, 2)))[0]
        self.observed = rng.random() < 0.5

    def some(self, names, most=3):
        return self.rng.permutation(names)[: self.rng.integers(1, most + 1)].tolist()

    def tag(self, offset, table=None):
        def values(tags, other, closing):
            own = tags if table is None else [table[tag] for tag in tags]
            return urns.neighbours(own, LENGTHS, offset, closing)

        return lambda *_: TAG[offset] if table is None else TAG[offset].map(table), values

    def covariate(self, table):
        """table: [tokens, some token's tag, the token's entry of the other layer]."""
        tokens, has_tags = self.rng.permutation(4), np.ptp(table, axis=1).any()

        def computed(tags, other, array=array):
            if not np.ptp(table, axis=(1, 2)).any():
                return table[:, 0, 0]
            return array(table)[PLACES, tags[tokens] if has_tags else 0 * PLACES, other[self.index]]

        def values(tags, other, closing):
            own = computed(np.array(tags), np.array(other), np.asarray).tolist()
            return urns.closed(own, LENGTHS) if closing else own

        return computed, values

    def measure(self, given, over, depth=0):
        """Return a function of the layers that declares it, and its urn."""
        name, rng, self.count = f"m{self.count}", self.rng, self.count + 1
        pair = {"discount": rng.choice([0.0, 0.3, 0.7]), "concentration": rng.choice([0.7, 2.0])}
        declare, urn = self.base(given, over, depth + 1)

        def measure(*layers):
            parts = [self.contexts[own][0](*layers) for own in given]
            return m.pitman_yor(name, declare(*layers), parts, **pair)

        return measure, urns.Urn(urn, tuple(given), **pair)

    def base(self, given, over, depth):
        rng, name = self.rng, f"mixture{self.count}"
        kind = rng.choice(["level", "mixture", "uniform"], p=[0.45, 0.25, 0.3]) if depth < 3 else ""
        fewer = [own for own in given if rng.random() < 0.6]
        if kind == "level":
            return self.measure(fewer, over, depth)
        uniform = (lambda *_: m.uniform_tags(2) if over == "tags" else m.uniform_words(TEXT)), 3
        if kind != "mixture":
            return uniform
        first, weights = self.measure(fewer, over, depth + 1), rng.dirichlet([3, 3]).tolist()
        second = (lambda *_: TAG[-1], "t1") if over == "tags" and "t1" in given else uniform

        def mixture(*layers):
            return m.mixture(name, [first[0](*layers), second[0](*layers)], weights)

        return mixture, urns.Mixed([first[1], second[1]], weights)

    def __call__(self, corpus, num_tags):
        chances = np.tile([1 - self.chance, self.chance], (self.size, 1))
        other = sample("other", dist.Categorical(array(chances)))
        tags = sample("tags", m.TagSequence(self.transitions[0](None, other), LENGTHS))
        emission = self.emission[0](tags, other)
        sample("words", m.Emission(emission, tags), obs=TEXT.words)
        if self.observed:
            measure = emission if self.feature is self.emission else self.feature[0](tags, other)
            sample("feature", m.Emission(measure, tags), obs=self.outcomes(tags, other))

    def joint(self, tags, other):
        def contexts(closing):
            return {name: own(tags, other, closing) for name, (_, own) in self.contexts.items()}

        closed = urns.neighbours(tags, LENGTHS, 0, closing=True)
        emitted = urns.draws(self.emission[1], WORDS, **contexts(False))
        if self.observed:
            ids = self.outcomes(np.array(tags), np.array(other), np.asarray)
            shown = [TEXT.vocabulary[own] for own in ids]
            emitted += urns.draws(self.feature[1], shown, **contexts(False))
        prior = np.prod(np.take([1 - self.chance, self.chance], other))
        sequence = urns.draws(self.transitions[1], closed, **contexts(True))
        return prior * urns.probability(sequence) * urns.probability(emitted)


@pytest.mark.filterwarnings("ignore:.* has only one value")
@pytest.mark.matrix
@pytest.mark.parametrize("seed", range(12))
def test_a_random_program_is_exact(seed):
    program = RandomProgram(seed)
    kernel, backend = ["TokenGibbs", "TypeGibbs"][seed % 2], ["numpyro", "pyro"][seed % 3 == 2]
    count = 18_000 if seed == 7 else 3000  # its labels seldom switch
    samples = draws_of(program, backend, kernel, count, corpus=TEXT)

    def joint(tags, other):
        return (kernel == "TokenGibbs" or urns.has_one_tag(WORDS, tags)) and program.joint(
            tags, other
        )

    sites = {"tags": (4, 2), "other": (program.size, 2)}
    urns.assert_follows(samples, urns.posterior(joint, **sites), *sites)
