"""A small graph network from the behaviour of words to their UPOS tags. It never sees a spelling.

A word's state starts from its own numbers and its class's. It is updated once from the mean states
of related words. A token's tag then comes from its word's state and those of its two neighbours.
"""

from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import log_softmax

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.document import UPOS
from ppl_pos.runs.guess.behaviour import Behaviour, by_row
from ppl_pos.runs.learned.features import indicators

TAGS = tuple(sorted(UPOS))
WEIGHTS = Path(__file__).with_name("weights.npz")
FEWEST_CLASSES, MOST_CLASSES = 10, 200  # about those that it was trained with
FEWEST_TOKENS = 5000  # the shortest text that it was trained on has a few more
_TOKENS_FOR_A_GLANCE = 30_000  # that `likely_tags` reads, so that a fit's summary stays quick


class WordGraph(NamedTuple):
    """A text as the network takes it. The last of the V + 1 nodes is the edge of a sentence."""

    inputs: Any  # [V + 1, features]
    relations: list[list[Any]]  # each is a product of matrices, [V + 1, V + 1] in all
    windows: Any  # [3, tokens] each one's word, the word before and the word after

    @classmethod
    def of(cls, text: Behaviour, classes: NDArray) -> "WordGraph":
        """Build the graph of a text whose words have these [V] classes."""
        classes = np.unique(classes, return_inverse=True)[1]
        numbers = np.hstack([text.of_words, text.of_classes(classes)[classes]])
        weights = np.sqrt(text.counts)
        centred = numbers - np.average(numbers, 0, weights)
        standardized = (centred / np.sqrt(np.average(centred**2, 0, weights) + 1e-3)).clip(-4, 4)
        inputs = np.column_stack(
            [2 * np.column_stack(list(text.shapes.values())), standardized, numbers]
        )
        inputs = np.pad(inputs, [(0, 1), (0, 1)]).astype(np.float32)
        inputs[-1, -1] = 4

        members = indicators(np.append(classes, classes.max() + 1), classes.max() + 2)
        no_row = sparse.csr_array((1, len(inputs)))
        sides = [by_row(sparse.vstack([counts, no_row])) for counts in text.bigrams]
        scales = sparse.diags_array(np.append(weights, 1))
        # Its neighbours; its class; and the words that have the same classes as neighbours.
        groups = [members, *(side @ members for side in sides)]
        relations = [[side] for side in sides] + [
            [group, by_row(group.T @ scales)] for group in groups
        ]
        return cls(inputs, relations, np.array([text.words, *text.sides]))


def scores(
    weights: Mapping[str, Any], graph: WordGraph, dropout: Callable = lambda rows: rows
) -> Any:
    """Return [tokens, tags] logits. The arrays may be NumPy's, or torch's for training."""

    def layer(name: str, rows: Any) -> Any:
        return rows @ weights[name][:-1] + weights[name][-1]

    states = dropout(layer("input", graph.inputs).clip(min=0))
    update = layer("own", states)
    for number, factors in enumerate(graph.relations):
        means = states
        for factor in reversed(factors):
            means = factor @ means
        update = update + layer(f"relation {number}", means)
    states = dropout(states + update.clip(min=0))
    context: Any = sum(layer(f"place {i}", states[words]) for i, words in enumerate(graph.windows))
    return layer("word", states[graph.windows[0]]) + layer("token", dropout(context.clip(min=0)))


def guess(corpus: Corpus, classes: NDArray) -> NDArray[np.float32]:
    """Return [tokens, tags] log probabilities, as the mean logits of several networks give them.

    classes: [V] the class of each word.
    """
    graph, stacked = WordGraph.of(Behaviour(corpus), classes), _weights(WEIGHTS)
    members = [
        dict(zip(stacked, weights, strict=True)) for weights in zip(*stacked.values(), strict=True)
    ]
    return log_softmax(sum(scores(weights, graph) for weights in members) / len(members), axis=1)


def likely_tags(corpus: Corpus, words_by_class: sparse.csr_array) -> list[tuple[str, float]]:
    """Return each class's likeliest tag with its probability, or "" for a class without tokens.

    It takes a moment, since only the text's opening is read. The list is empty for a text or a
    number of classes unlike those that the network knows.
    """
    count = words_by_class.shape[1]
    is_usual = len(corpus.words) >= FEWEST_TOKENS and FEWEST_CLASSES <= count <= MOST_CLASSES
    if not (corpus._has_context and is_usual):
        return []
    part, classes = opening(corpus, _largest(words_by_class), _TOKENS_FOR_A_GLANCE)
    shares = by_row(indicators(classes[part.words], count).T) @ np.exp(guess(part, classes))
    return [(TAGS[row.argmax()] * bool(row.any()), float(row.max())) for row in shares]


def opening(corpus: Corpus, classes: NDArray, tokens: int) -> tuple[Corpus, NDArray]:
    """Return the sentences that start within so many tokens, and the classes of their words."""
    if len(corpus.words) <= tokens:
        return corpus, classes
    part = corpus._sentences(np.cumsum(corpus.lengths) - corpus.lengths < tokens)
    return part, classes[corpus._ids_of(part.vocabulary)]


def _largest(matrix: sparse.csr_array) -> NDArray:
    """Return `argmax(axis=1)` of counts, for which SciPy loops over the rows in Python."""
    entries, columns = matrix.tocoo(), np.zeros(matrix.shape[0], int)
    order = np.lexsort((-entries.col, entries.data))
    columns[entries.row[order]] = entries.col[order]
    return columns


@cache
def _weights(path: Path) -> dict[str, NDArray[np.float32]]:
    """Load each layer as [networks, inputs + 1, outputs], with the bias last."""
    with np.load(path, allow_pickle=False) as arrays:
        return {name: layer.astype(np.float32) for name, layer in arrays.items()}
