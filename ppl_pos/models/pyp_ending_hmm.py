"""The default model: each word has one tag, and shows its pattern and its ending once."""

from typing import Any

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.vectors import Pretrained, Vectors
from ppl_pos.corpus.word_functions import ending_of, pattern_of, unit_of
from ppl_pos.measures import (
    TAG,
    Emission,
    WordTags,
    pitman_yor,
    sample,
    uniform_tags,
    uniform_words,
)
from ppl_pos.models.pyp_shape_hmm import words_and_shapes

_TAGS_TO_SPARE = 30  # with so many, the marks of punctuation can have classes of their own


def pyp_ending_hmm(
    corpus: Corpus, num_tags: int, *, order: int = 3, vectors: Vectors | Pretrained | None = None
) -> None:
    """The default model: `pyp_shape_hmm`, in which each word also shows its pattern and ending.

    A word has one tag, and with fewer than 30 tags all punctuation shares one. Its pattern of
    capitals, digits and marks and its last two characters count once, however frequent it is.
    If the corpus has an encoder that knows its language, a word also shows the cluster of its
    vector in each of nine clusterings.

    Args:
        corpus: The training text.
        num_tags: The number of tags.
        order: 2 for tag bigrams, or 3 for tag trigrams.
        vectors: Pretrained word vectors, as `ppl_pos.fit` takes them. Each word then also shows
            its cluster among 1, 2 and 4 times as many as there are tags.

    Examples:
        >>> from numpyro import handlers
        >>> from ppl_pos import Corpus
        >>> from ppl_pos.models import pyp_ending_hmm
        >>> corpus = Corpus.from_sentences([["the", "dog"], ["the", "cat"]])
        >>> sites = handlers.trace(handlers.seed(pyp_ending_hmm, 0)).get_trace(corpus, 2)
        >>> list(sites)[-5:]
        ['tags', 'words', 'shapes', 'patterns', 'endings']
    """
    units = corpus.map(unit_of) if num_tags < _TAGS_TO_SPARE else corpus
    flat = pitman_yor("prior", uniform_tags(num_tags), discount=0.0, concentration=1e6)
    word_tags = sample("word_tags", WordTags(flat, units))
    words_and_shapes(corpus, num_tags, order, tied=word_tags[units.words])

    _show("pattern", units.types.map(pattern_of), word_tags, concentration=3.0)
    # At full strength, endings would cut the nouns up by case and by vowel harmony.
    _show("ending", units.types.map(ending_of), word_tags, concentration=5000.0)

    if vectors is not None:
        if not isinstance(vectors, Pretrained):
            vectors = Pretrained(vectors, corpus.vocabulary)
        for name, factor in (("coarse_cluster", 1), ("middle_cluster", 2), ("fine_cluster", 4)):
            cluster_of = vectors.clusters(corpus.vocabulary, factor * num_tags)
            _show(name, units.types.map(cluster_of), word_tags, concentration=300.0)

    if corpus._encoded and (weight := corpus._encoded.weight):
        # Any one k-means is largely chance, so there are many, and each says little.
        concentration = len(units._fitted_vocabulary) / 4 / weight
        for seed, factor in enumerate(3 * (1, 2, 4)):
            clusters = corpus._vector_clusters(units, factor * num_tags, seed)
            _show(f"encoder_{seed}_cluster", clusters, word_tags, concentration)


def _show(name: str, values: Corpus, word_tags: Any, concentration: float) -> None:
    """Observe a feature of each word: value | tag ~ DP(concentration, shared).

    The higher the concentration is, the less a value says of the tag.
    """
    size = float(len(values.vocabulary))
    shared = pitman_yor(f"any_{name}", uniform_words(values), discount=0.0, concentration=size)
    by_tag = pitman_yor(name, shared, [TAG[0]], discount=0.0, concentration=concentration)
    sample(f"{name}s", Emission(by_tag, word_tags), obs=values.words)
