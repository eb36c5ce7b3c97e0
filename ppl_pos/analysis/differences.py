"""Which classes all chains found, and how each chain's other classes differ from the chosen's."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.analysis.relabelling import GAP_FROM_NOISE, Chains, Marginals, weighted
from ppl_pos.corpus.corpus import Corpus

_LEAST_OVERLAP = 0.9  # Dice's coefficient of two classes that count as the same
_MOST_OF_A_CLASS = 2 / 3  # of each of two classes, which must go together for them to be joined
_PART_OF_A_CLASS = 0.2  # more than this moves as a group, and less as stray words


class Difference(NamedTuple):
    """Some tokens of one class of the chosen chain, which another chain puts elsewhere.

    That chain "joins" most of the source to the target, "splits" these tokens off into a class of
    their own, or "moves" them to the target.
    """

    kind: Literal["joins", "splits", "moves"]
    chain: int
    source: int
    target: int  # the chosen chain's class that is most like where they go
    places: NDArray[np.int64]  # in the text
    words: NDArray[np.int32]  # those with the most tokens first
    tokens: int
    is_group: bool  # whether the class is cut differently, and has not just lost stray words


def found_by_all(
    aligned: Sequence[Marginals], chosen: int, weights: NDArray | None = None
) -> NDArray[np.bool_]:
    """Return [classes] whether every chain has nearly the same tokens in it as the chosen one.

    It is `in_different_modes` for one class, so a class that is merely vague is still found.
    """

    def tokens(shares: Marginals) -> NDArray:
        return weighted(shares, weights).sum(axis=0, dtype=float)

    reference, found = aligned[chosen], np.ones(aligned[chosen].shape[1], bool)
    for other in aligned:
        within = (tokens(reference * reference) + tokens(other * other)) / 2
        vagueness = np.maximum(tokens(reference + other) / 2 - within, 0)
        found &= tokens(reference * other) >= _LEAST_OVERLAP * within - GAP_FROM_NOISE * vagueness
    return found


def differences(chains: Chains, corpus: Corpus) -> list[Difference]:
    """List how all other chains differ from the chosen one, the largest difference first."""
    others = [chain for chain in range(len(chains.classes)) if chain != chains.chosen]
    found = [difference for chain in others for difference in _of_chain(chains, chain, corpus)]
    return sorted(found, key=lambda difference: -difference.tokens)


def distinct(found: Sequence[Difference], count: int) -> list[tuple[Difference, list[int]]]:
    """Return the first `count` distinct differences, each with all the chains that make it."""
    groups: dict[tuple, tuple[Difference, list[int]]] = {}
    for difference in found:
        key = (
            difference.kind,
            difference.source,
            difference.target,
            None if difference.kind == "joins" else difference.words[0],
        )
        groups.setdefault(key, (difference, []))[1].append(difference.chain)
    return [(first, sorted(set(chains))) for first, chains in list(groups.values())[:count]]


def _of_chain(chains: Chains, chain: int, corpus: Corpus) -> list[Difference]:
    """List how one chain differs from the chosen one.

    It goes by which tokens are together, since the matching of numbers pairs leftover classes at
    random.
    """
    reference, other, weights = (
        chains.classes[chains.chosen],
        chains.classes[chain],
        corpus._weights,
    )
    size = int(chains.classes.max()) + 1
    shared = sparse.coo_array((weights, (reference, other)), (size, size)).toarray()
    goes_to, comes_from, sizes = shared.argmax(axis=1), shared.argmax(axis=0), shared.sum(axis=1)
    away = np.flatnonzero((goes_to[reference] != other) | (comes_from[other] != reference))
    cells = reference[away].astype(np.int64) * size + other[away]
    order = np.argsort(cells, stable=True)
    starts, result = np.flatnonzero(np.diff(cells[order], prepend=-1)), []
    for places in np.split(away[order], starts)[1:]:
        source, there = int(reference[places[0]]), other[places[0]]
        target, tokens = int(comes_from[there]), int(shared[source, there])
        words, index = np.unique(corpus.words[places], return_inverse=True)
        counts = np.bincount(index, weights[places])
        kind: Literal["joins", "splits", "moves"] = "splits" if target == source else "moves"
        if kind == "moves" and all(
            shared[tag, there] >= _MOST_OF_A_CLASS * sizes[tag] for tag in (source, target)
        ):
            kind = "joins"
        # One frequent word can be much of its class, and still be moving alone.
        is_large = tokens - counts.max() > _PART_OF_A_CLASS * (sizes[source] - counts.max())
        words, is_group = words[np.argsort(-counts, stable=True)], kind != "moves" or is_large
        result.append(Difference(kind, chain, source, target, places, words, tokens, is_group))
    return result
