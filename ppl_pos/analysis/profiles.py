"""What sets each class apart: its endings, its neighbours, and its gold tags."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.corpus.document import NO_VALUE
from ppl_pos.runtime.display import shortened

MOST_SHOWN = 60  # classes or tags on an axis of a map

_LONGEST_ENDING = 4
# An ending is typical of a class if this many of its words have it, and this share of them, and
# if it is this many times as common there as among all words.
_FEWEST_WORDS, _LEAST_SHARE, _LEAST_LIFT = 5, 0.04, 2.0


def class_labels(names: Sequence[str], top_words: Sequence[Sequence[str]]) -> list[str]:
    """Label each class by its number, with its name or else its commonest words."""
    return [
        f"{tag}: {shortened(name or ' '.join(words[:2]), 18)}".removesuffix(": ")
        for tag, (name, words) in enumerate(zip(names, top_words, strict=True))
    ]


def typical_endings(
    words: Sequence[str], classes: Sequence[int], num_tags: int, count: int = 4
) -> list[list[str]]:
    """Return each class's endings with the largest n log(share in the class / share in all).

    n counts word types, since a few frequent words would drown the pattern.
    """
    by_class = [Counter[str]() for _ in range(num_tags)]
    for word, tag in zip(words, classes, strict=True):
        by_class[tag].update(word[-n:] for n in range(1, min(len(word), _LONGEST_ENDING + 1)))
    overall, sizes, result = Counter[str](), Counter(classes), []
    for endings in by_class:
        overall.update(endings)
    for tag, endings in enumerate(by_class):
        scores = {
            ending: n * math.log(lift)
            for ending, n in endings.items()
            if n >= max(_FEWEST_WORDS, _LEAST_SHARE * sizes[tag])
            and (lift := n / sizes[tag] / (overall[ending] / len(words))) >= _LEAST_LIFT
        }
        chosen: list[str] = []
        for ending in sorted(scores, key=lambda ending: (-scores[ending], -len(ending))):
            if not any(ending.endswith(other) or other.endswith(ending) for other in chosen):
                chosen.append(ending)
            if len(chosen) == count:
                break
        result.append(chosen)
    return result


def transition_shares(bigrams: sparse.csr_array, labels: Sequence[str]) -> pd.DataFrame:
    """Tabulate p(next class | class), with the start and the end, from [K + 1, K + 1] counts."""
    totals, edge = bigrams.sum(axis=1), len(labels)
    shown = largest(totals[:-1])
    shares = bigrams[[edge, *shown]][:, [*shown, edge]].toarray() / totals[[edge, *shown], None]
    names = [labels[tag] for tag in shown]
    return pd.DataFrame(shares, ["(start)", *names], [*names, "(end)"])


def gold_shares(classes: NDArray, gold: Sequence[str], labels: Sequence[str]) -> pd.DataFrame:
    """Tabulate p(gold tag | class), sorted so that the matches form a diagonal."""
    ids, names = pd.factorize(np.array(gold, object))
    labelled = names[ids] != NO_VALUE
    classes, ids = classes[labelled], ids[labelled]
    rows, columns = largest(np.bincount(classes)), np.argsort(-np.bincount(ids), stable=True)
    columns = columns[: min(MOST_SHOWN, len(np.unique(ids)))]
    shares = _row_shares(classes, ids, rows.tolist(), columns.tolist())
    table = pd.DataFrame(shares, [labels[k] for k in rows], list(map(shortened, names[columns])))
    return table.iloc[np.argsort(shares.argmax(axis=1), stable=True)]


def largest(sizes: NDArray) -> NDArray:
    """Return the classes that a map has room for, in the order of their numbers."""
    return np.sort(np.argsort(-sizes, stable=True)[: min(MOST_SHOWN, np.count_nonzero(sizes))])


def _row_shares(first: NDArray, second: NDArray, rows: list, columns: list) -> NDArray:
    """Return [rows, columns] p(second | first). Columns that are not shown still count."""
    tallies = [np.bincount(second[first == row], minlength=max(columns) + 1) for row in rows]
    return np.array([tally[columns] / tally.sum() for tally in tallies])
