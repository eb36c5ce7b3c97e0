"""The mixture of Christodoulopoulos, Goldwater and Steedman (2011), which has no tag sequence.

A word's class explains the neighbours of each of its tokens, and its ending once.
"""

from ppl_pos import Corpus
from ppl_pos import measures as m
from ppl_pos.measures import TAG, dist, pitman_yor, sample


def multinomial_mixture(corpus: Corpus, num_tags: int) -> None:
    prior = pitman_yor("prior", m.uniform_tags(num_tags), discount=0.0)
    word_tags = sample("word_tags", m.WordTags(prior, corpus))

    frequent = set(corpus.vocabulary[:100])
    context = corpus.map(lambda word: word if word in frequent else "<rare>")
    observed = {
        "left": (context.shift(-1), word_tags[corpus.words]),
        "right": (context.shift(1), word_tags[corpus.words]),
        "ending": (corpus.types.map(lambda word: word[-2:]), word_tags),
    }
    for name, (values, tags) in observed.items():
        spread = dist.LogNormal(2.0, 2.0)
        measure = pitman_yor(
            name, m.uniform_words(values), [TAG[0]], discount=0.0, concentration=spread
        )
        sample(name, m.Emission(measure, tags), obs=values.words)
