"""Keeping a fit within memory: choosing which pairs of words to learn, and estimating its size.

Most words that share a line do not translate each other. A rough aligner finds those that might.
It is the HMM with agreement, on the beginnings of words, and it favours words that look alike.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from rapidfuzz.distance import Levenshtein
from rapidfuzz.process import cpdist
from scipy import sparse

from ppl_pos.alignment.forward_backward import LinkCounts, LinkTables, expect_links
from ppl_pos.alignment.pairs import Direction, Sides, directions_of
from ppl_pos.alignment.templates import PREFIX, in_latin
from ppl_pos.runtime.console import tracked
from ppl_pos.runtime.memory import BYTES_TO_WORK, check_room, has_room

USUAL_PAIRS = 400_000  # that screening keeps, unless the vocabularies are larger

_FEW_CELLS = 2_000_000  # possible links, up to which a baseline is not screened by default
_SWEEPS_WITHOUT_JUMPS, _SWEEPS = 2, 4
_PSEUDO_COUNT = 5.0  # draws a rare prefix's translations towards their overall frequencies
_LEAST_LIKENESS, _LIKENESS_WEIGHT = 0.5, 3.0
_LEAST_LINKS = 0.02  # expected of a pair, in one part of the text


def is_large(sides: Sides) -> bool:
    """Tell whether a text has so many possible links that any model should be screened."""
    return bool(sides.cells().sum() > _FEW_CELLS)


def most_pairs(sides: Sides) -> int:
    """Return how many pairs screening may keep.

    There is room for a pair or two with each word: a rare word that has none loses its links.
    """
    return max(USUAL_PAIRS, sum(len(side.forms) for side in sides))


def likely_pairs(
    sides: Sides, dictionary: Sequence[Sequence[str]], most: int, progress: bool = False
) -> sparse.csr_array:
    """Return [source types, target types] up to `most` pairs: the listed, then the most linked.

    Each part of the text is aligned alone, so the pairs of only one part are held at a time.
    """
    links = sparse.csr_array(tuple(len(side.forms) for side in sides))
    for part in tracked(sides.parts(), "screening pairs", progress):
        part_sides, numbers = sides.part(part)
        met = part_sides.cooccurrences()
        listed = met * part_sides.table_of(dictionary) * float(len(sides.source.ids))
        found = (_expected_links(part_sides, met) + listed).tocoo()
        kept = found.data > _LEAST_LINKS
        ids = (number[ids[kept]] for number, ids in zip(numbers, found.coords, strict=True))
        links += sparse.csr_array((found.data[kept], tuple(ids)), links.shape)
    links.data[np.argsort(-links.data, stable=True)[most:]] = 0
    links.eliminate_zeros()
    return links.astype(bool)


def _expected_links(sides: Sides, met: sparse.csr_array) -> sparse.sparray:
    """Fit the rough aligner, and return [source types, target types] the expected links."""
    directions = directions_of(sides, met, sides.frequencies())
    parts = [[direction.cells(part) for direction in directions] for part in directions[0].parts]
    favours = _likeness_weights(sides, met)
    models = list(map(_RoughModel.of, directions, (favours.data, favours.T.tocsr().data)))
    tables = [LinkTables(model.favour, None) for model in models]
    for sweep in range(1, _SWEEPS + 1):
        _, counts = expect_links(tables, parts, agreement=True)
        tables = [
            model.maximize(expected, markov=sweep >= _SWEEPS_WITHOUT_JUMPS)
            for model, expected in zip(models, counts, strict=True)
        ]
    forward, reverse = (
        sparse.csr_array((counted.translations, (direction.groups, direction.columns)))[1:, 1:]
        for direction, counted in zip(directions, expect_links(tables, parts)[1], strict=True)
    )
    return (forward + reverse.T) / 2


def _likeness_weights(sides: Sides, met: sparse.csr_array) -> sparse.csr_array:
    """Return [source types, target types] 1, or more for words that look alike."""
    spellings = (
        np.array(list(map(in_latin, side.forms)), object)[ids]
        for side, ids in zip(sides, met.tocoo().coords, strict=True)
    )
    scorer = Levenshtein.normalized_similarity
    likeness = cpdist(*spellings, scorer=scorer, score_cutoff=_LEAST_LIKENESS)
    favours = np.exp(_LIKENESS_WEIGHT * likeness, dtype=np.float64)
    return sparse.csr_array((favours, met.indices, met.indptr), met.shape)


class _RoughModel(NamedTuple):
    """The rough aligner's translations in one direction. Each array is [outcomes]."""

    given: NDArray  # the prefix of the given word
    both: NDArray  # the pair of prefixes
    share: NDArray  # of the word's prefix among all tokens
    favour: NDArray  # 1, or more for words that look alike

    @classmethod
    def of(cls, direction: Direction, favours: NDArray) -> "_RoughModel":
        """Group a direction's outcomes by the prefixes of their words.

        favours: the likeness weights of the outcomes that have two words.
        """
        prefixes = [
            np.unique(["", *(form[:PREFIX] for form in side.forms)], return_inverse=True)[1]
            for side in (direction.given, direction.words)
        ]
        given, word = prefixes[0][direction.groups], prefixes[1][direction.columns]
        both = np.unique(given * len(prefixes[1]) + word, return_inverse=True)[1]
        counts = np.maximum(np.bincount(prefixes[1][1:][direction.words.ids]), 1)
        favour = np.ones(len(both))
        favour[(direction.groups > 0) & (direction.columns > 0)] = favours
        return cls(given, both, counts[word] / counts.sum(), favour)

    def maximize(self, counts: LinkCounts, markov: bool) -> LinkTables:
        """Take the M-step, with smoothing.

        With a for the pseudo-count,
        p(prefix | given) / share = (n(given, prefix) / share + a) / (n(given) + a).
        """
        together = np.bincount(self.both, counts.translations)[self.both]
        alone = np.bincount(self.given, counts.translations)[self.given]
        ratios = (together / self.share + _PSEUDO_COUNT) / (alone + _PSEUDO_COUNT)
        jumps = counts.jumps + 1
        return LinkTables(
            self.favour * ratios, jumps / jumps.sum(1, keepdims=True) if markov else None
        )


_BYTES_TO_SCREEN = 330  # for each pair of words that meet in a part of the text
_BYTES_AN_OUTCOME, _BYTES_WITH_FEATURES = 200, 360
_BYTES_TO_LINK, _BYTES_A_CHARACTER = 0.2e9, 3  # with the numbered text and its links


def check_screened(sides: Sides, most_pairs: int, has_features: bool) -> float:
    """Refuse a screened fit that memory cannot hold, and return the bytes that it needs."""
    parts = sides.parts()
    met = sides.part(parts[0])[0].cooccurrences().nnz
    fitting = _bytes_to_fit(sides, min(most_pairs, met * len(parts)), has_features)
    remedy = "Train on a part of the text with --out, and align all of it with --run"
    return check_room(max(BYTES_TO_WORK + _BYTES_TO_SCREEN * met, fitting), remedy)


def check_unscreened(sides: Sides, has_features: bool) -> float:
    """Refuse an unscreened fit that memory cannot hold, and return the bytes that it needs.

    Counting all pairs is slow, so it stops and extrapolates once the first lines have too many.
    """
    total, lines, needed = len(sides.source.lengths), 0, 0.0
    while lines < total and has_room(needed):
        lines = min(2 * lines or sides.parts()[0].stop, total)
        met = sides.part(slice(0, lines))[0].cooccurrences().nnz
        needed = _bytes_to_fit(sides, met, has_features)
    needed = _bytes_to_fit(sides, met * total / lines, has_features)
    return check_room(needed, "Use --screen, or train on fewer lines")


def check_linking(characters: int) -> None:
    """Refuse a text whose links memory cannot hold."""
    remedy = "Align a part of the text at a time with --run"
    check_room(_BYTES_TO_LINK + _BYTES_A_CHARACTER * characters, remedy)


def _bytes_to_fit(sides: Sides, pairs: float, has_features: bool) -> float:
    """Estimate the memory of a fit with this many pairs.

    Each direction has an outcome for each pair, each word without a link, and each rest.
    """
    outcomes = 2 * (pairs + sum(len(side.forms) for side in sides))
    return BYTES_TO_WORK + outcomes * (_BYTES_WITH_FEATURES if has_features else _BYTES_AN_OUTCOME)
