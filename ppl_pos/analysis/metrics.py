"""Scores of induced classes against gold tags."""

import warnings
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import entr

from ppl_pos.corpus.document import NO_VALUE
from ppl_pos.corpus.formats.conllu import as_upos
from ppl_pos.errors import InputError
from ppl_pos.runtime.arrays import best_columns

_MOST_FOREIGN = 0.2  # of the tokens; a tagger of the same tagset lacks only rare tags


class Scores(NamedTuple):
    """How well induced classes match gold tags.

    Attributes:
        many_to_one: The accuracy when each class stands for its most common gold tag.
        one_to_one: The accuracy under the best matching of classes with gold tags.
        v_measure: The harmonic mean of homogeneity and completeness, from 0 to 1 (best).
        variation_of_information: The distance between the two labellings in bits; 0 is best.

    Examples:
        >>> from ppl_pos.analysis import score
        >>> score([1, 0], ["DET", "NOUN"])
        Scores(many_to_one=1.0, one_to_one=1.0, v_measure=1.0, variation_of_information=0.0)
    """

    many_to_one: float  # accuracy when each class stands for its most common gold tag
    one_to_one: float  # accuracy under the best matching of classes with gold tags
    v_measure: float  # 2 I(C; G) / (H(C) + H(G)) (Rosenberg and Hirschberg 2007)
    variation_of_information: float  # H(C) + H(G) - 2 I(C; G) (Meila 2003)


def score(classes: ArrayLike, gold: ArrayLike) -> Scores:
    """Score induced classes against the gold tags of the same tokens.

    Args:
        classes: A class for each token, as numbers or strings.
        gold: A gold tag for each token, as numbers or strings.

    Examples:
        >>> from ppl_pos.analysis import score
        >>> scores = score([0, 1, 0, 2], ["DET", "NOUN", "DET", "NOUN"])
        >>> scores.many_to_one, scores.one_to_one
        (1.0, 0.75)
    """
    table = _contingency(classes, gold)
    separate = _bits(table.sum(axis=1)) + _bits(table.sum(axis=0))
    variation = max(2 * _bits(table) - separate, 0.0)
    narrow = table if len(table) <= table.shape[1] else table.T
    matched = narrow[np.arange(len(narrow)), best_columns(narrow)]
    return Scores(
        many_to_one=float(table.max(axis=1).sum() / table.sum()),
        one_to_one=float(matched.sum() / table.sum()),
        v_measure=float(1 - variation / separate) if separate else 1.0,
        variation_of_information=float(variation),
    )


class TagScores(Scores):
    """The scores of named tags, which have a plain accuracy too."""

    accuracy: float


def score_labelled(classes: NDArray, gold: Sequence[str]) -> Scores:
    """Score the classes of those tokens that have a gold tag."""
    ids = {tag: index for index, tag in enumerate(dict.fromkeys([NO_VALUE, *gold]))}
    tags = np.fromiter(map(ids.__getitem__, gold), np.int32)
    return score(classes[tags > 0], tags[tags > 0])


def score_tags(tags: Sequence[str], gold: Sequence[str]) -> TagScores:
    scores = TagScores(*score_labelled(np.array(tags), gold))
    pairs = ((as_upos(tag), true) for tag, true in zip(tags, gold, strict=True) if true != NO_VALUE)
    scores.accuracy = float(np.mean([tag == as_upos(true) for tag, true in pairs]))
    return scores


def warn_if_misleading(
    tags: Sequence[str],
    gold: Sequence[str],
    column: str,
    tagset: Collection[str],
    answered: Collection[int],
) -> None:
    """Warn if an accuracy is against another tagset, or counts the tagger's own answers.

    answered: the tokens whose tags are answers.
    """
    scored = [token for token, tag in enumerate(gold) if tag != NO_VALUE]
    known, counts = set(map(as_upos, tagset)), Counter(gold[token] for token in scored)
    foreign = [tag for tag, _ in counts.most_common() if as_upos(tag) not in known]
    if (lacking := sum(counts[tag] for tag in foreign)) > _MOST_FOREIGN * len(scored):
        warnings.warn(
            f"{column}: {lacking / len(scored):.0%} of the tokens have a tag that the tagger does "
            f"not have, such as {', '.join(map(repr, foreign[:3]))}. Accuracy counts them as "
            "wrong, and is left out if it is 0. The other scores hold for any tagset",
            stacklevel=3,
        )
    right = [as_upos(tags[t]) == as_upos(gold[t]) for t in scored if t not in answered]
    if len(right) < len(scored):
        warnings.warn(
            f"{column}: {len(scored) - len(right):,} of the {len(scored):,} scored tokens are the "
            "answers themselves, which the tagger repeats. "
            + (f"On the others it is {np.mean(right):.1%} right" if right else "Score other text"),
            stacklevel=3,
        )


def log_mean_exp(logs: NDArray, axes: int | tuple[int, ...]) -> NDArray[np.float64]:
    """Return the log of the mean probability along some axes."""
    total = np.logaddexp.reduce(logs, axes)
    return total - np.log(logs.size / total.size)


def _bits(counts: NDArray) -> float:
    """Return the entropy of counts in bits. `scipy.stats` takes half a second to import."""
    return float(entr(counts / counts.sum()).sum() / np.log(2))


def _contingency(classes: ArrayLike, gold: ArrayLike) -> NDArray[np.int64]:
    """Return [classes, gold tags] how many tokens have each pair."""
    rows, columns = (np.unique(labels, return_inverse=True)[1] for labels in (classes, gold))
    if rows.shape != columns.shape or rows.size == 0:
        raise InputError(f"cannot score {rows.size} classes against {columns.size} gold tags")
    shape = (rows.max() + 1, columns.max() + 1)
    return np.bincount(rows * shape[1] + columns, minlength=shape[0] * shape[1]).reshape(shape)
