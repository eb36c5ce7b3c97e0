"""Back-off language models in the ARPA format."""

import math
import re
import warnings
from collections.abc import Callable
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.ngrams.automaton import Automaton
from ppl_pos.corpus.ngrams.counted import Counted, unigrams
from ppl_pos.corpus.ngrams.grams import Grams, distinct, find, joined
from ppl_pos.corpus.ngrams.listing import ListedGrams, Listing, by_frequency
from ppl_pos.corpus.sources.decoding import blocks, numbered_lines
from ppl_pos.errors import InputError

_SECTION, _SIZE = re.compile(r"\\(\d+)-grams:"), re.compile(r"ngram\s+(\d+)\s*=\s*(\d+)")
_DATA = re.compile(r"^[ \t]*\\data\\[ \t]*$", re.MULTILINE)
_SEPARATOR = re.compile(r"[ \t]+")
_SLACK = 0.01  # in a sum of probabilities, for rounding
_TOKENS_OF_MEDIAN_WORD = 2  # as in most texts. The file does not say how long its own was


def read_arpa(path: Path, encoding: str | None, form: Callable[[str], str]) -> Counted:
    """Read an ARPA model, with the counts that it expects. form: gives each word's form."""
    listing, weights = Listing(str(path), "d"), Listing(str(path), "d")
    _read_lines(path, encoding, listing, weights)
    vocabulary, listed = listing.finish(form)
    for grams, places in listed:
        _check_sums(listing, grams, places)
    with warnings.catch_warnings(action="ignore"):  # the same as before
        backoffs = [order.grams for order in weights.finish(form)[1]]
    orders = _completed(listing, listed, backoffs)

    counts = _expected_counts(Automaton.from_probabilities(orders), orders)
    scale = _TOKENS_OF_MEDIAN_WORD / max(np.median(counts[0].values[:-1]), 1e-12)
    counts = [Grams(rows, np.rint(scale * values).astype(np.int64)) for rows, values in counts]
    counts = [unigrams(np.maximum(counts[0].values, 1)), counts[1].where(counts[1].values > 0)]
    vocabulary, renumbered = by_frequency(vocabulary, counts[0].values, [*counts, *orders])
    model = Automaton.from_probabilities(renumbered[2:])
    return Counted.of(vocabulary, renumbered[0].values, orders=renumbered[:2], language_model=model)


def _read_lines(path: Path, encoding: str | None, listing: Listing, weights: Listing) -> None:
    """Add the file's n-grams to `listing` with probabilities, and to `weights` with back-offs."""
    for each in (listing, weights):
        each.open(str(path))
    sizes: dict[int, int] = {}
    order = seen = number = 0
    for number, raw in islice(numbered_lines(path, encoding), _preamble(path, encoding), None):
        line = raw.strip(" \t\n")
        if (section := _SECTION.fullmatch(line)) or line == "\\end\\":
            if order and seen != sizes.get(order):
                fault = f"the header announces {sizes.get(order, 0)} {order}-grams, not {seen}"
                raise InputError(f"{path}, line {number}: {fault}")
            if not section:
                break
            order, seen = int(section[1]), 0
        elif not order:
            sizes |= {int(size[1]): int(size[2])} if (size := _SIZE.fullmatch(line)) else {}
        elif line:
            words, probability, weight = _entry(line, order, f"{path}, line {number}")
            listing.add(words, probability, number)
            # The start mark has a weight, and the end mark a probability: the boundary has both.
            marks = {"<s>": "</s>", "</s>": "<s>"} if order == 1 else {}
            weights.add([marks.get(word.lower(), word) for word in words], weight, number)
            seen += 1
    else:
        raise InputError(f"{path} is cut off at line {number}: it has no \\end\\")
    if order < max((n for n, size in sizes.items() if size), default=0):
        raise InputError(f"{path}, line {number}: the header announces longer n-grams than {order}")


def _preamble(path: Path, encoding: str | None) -> int:
    """Count the lines above the last data mark. Some toolkits describe the format there."""
    above = lines = 0
    for block in blocks(path, str(path), encoding):
        if "\\data\\" in block and (marks := list(_DATA.finditer(block))):
            above = lines + block.count("\n", 0, marks[-1].start())
        lines += block.count("\n")
    return above


def _entry(line: str, order: int, where: str) -> tuple[list[str], float, float]:
    """Parse a line into its words, its probability and its back-off weight."""
    fields = _SEPARATOR.split(line)
    try:
        probability, weight = (10 ** float(x) for x in [fields[0], *fields[order + 1 :], "0"][:2])
    except (ValueError, OverflowError):
        probability = weight = math.nan
    if len(fields) - order not in (1, 2) or not (probability <= 1 + _SLACK and weight < math.inf):
        raise InputError(
            f"{where}: expected a log probability, {order} words and perhaps a back-off weight"
        )
    return fields[1 : order + 1], max(probability, 1e-99), weight


def _check_sums(listing: Listing, grams: Grams, places: NDArray) -> None:
    first, numbers = distinct(grams.rows)
    if len(repeated := np.flatnonzero(first[numbers] != np.arange(len(numbers)))):
        raise InputError(f"{listing.where(places[repeated[0]])}: this n-gram is listed twice")
    first, contexts = distinct(grams.rows[:, :-1])
    totals = np.bincount(contexts, grams.values)
    if totals.max(initial=0) > 1 + _SLACK:
        raise InputError(
            f"{listing.where(places[first[totals.argmax()]])}: the probabilities in this context "
            f"sum to {totals.max():.2f}"
        )


def _completed(listing: Listing, listed: list[ListedGrams], backoffs: list[Grams]) -> list[Grams]:
    """Add every missing prefix and suffix, at the probability that backing off gives it."""
    for grams, places in listed[1:]:
        if (unknown := ~np.isin(grams.rows, listed[0].grams.rows).all(axis=1)).any():
            raise InputError(f"{listing.where(places[unknown][0])}: a word here is no unigram")
    rows = [order.grams.rows for order in listed]
    for n in range(len(rows) - 2, 0, -1):
        needed = np.concatenate([rows[n], rows[n + 1][:, :-1], rows[n + 1][:, 1:]])
        rows[n] = needed[distinct(needed)[0]]
    orders = [listed[0].grams.merged()]
    for wanted, (given, _), weights in zip(rows[1:], listed[1:], backoffs, strict=False):
        added = wanted[find(given.rows, wanted) < 0]
        weight = np.append(weights.values, 1.0)[find(weights.rows, added[:, :-1])]
        below = orders[-1].values[find(orders[-1].rows, added[:, 1:])]
        orders.append(joined(given, Grams(added, weight * below)).merged())
    return orders


def _expected_counts(automaton: Automaton, orders: list[Grams]) -> list[Grams]:
    """Return the expected counts of the unigrams and the bigrams in one sentence."""
    counts, offsets = automaton.flows.copy(), np.cumsum([0, *(len(g.rows) for g in orders)])
    for first, end in zip(offsets[-2:0:-1], offsets[:1:-1], strict=True):
        counts += np.bincount(automaton.parents[first:end], counts[first:end], len(counts))
    return [Grams(orders[n].rows, counts[offsets[n] : offsets[n + 1]]) for n in (0, 1)]
