"""Features of a segment: its length, its vowels, and the kinds of sound at its edges.

A text has millions of segments, so a built-in template is called once for each kind of them.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.corpus.templates import Template, extract
from ppl_pos.runtime.arrays import blocks_of, counting, first_of_each, gather
from ppl_pos.segmentation.utterances import Utterances, symbols_of


class TemplatePart(NamedTuple):
    """Some features of a template, which are the same for all segments with one key."""

    template: Template
    keys: Callable[[Utterances], NDArray]  # gives [segments] natural numbers


class InParts:
    """A template made of parts, each of which is called once for each key, and not each segment."""

    def __init__(self, name: str, *parts: TemplatePart) -> None:
        self.__name__, self.parts = name, parts

    def __call__(self, segment: str) -> list:
        return [category for part in self.parts for category in part.template(segment)]


class TabulatedTemplate(NamedTuple):
    """A template's matrix of [segments, features], as the sum of values[kinds] over its parts."""

    template: Template
    categories: Sequence[str]
    kinds: list[NDArray]  # [segments] for each part
    values: list[sparse.csr_array]  # [kinds, features] for each part

    def add_scores(self, weights: NDArray, scores: NDArray) -> None:
        """Add matrix @ weights to the scores, in place."""
        for kinds, values in zip(self.kinds, self.values, strict=True):
            by_kind = values @ weights
            for block in blocks_of(len(kinds)):
                scores[block] += by_kind.take(kinds[block])

    def totals(self, amounts: NDArray) -> NDArray:
        """Return amounts @ matrix."""
        totals = np.zeros(len(self.categories))
        for kinds, values in zip(self.kinds, self.values, strict=True):
            by_kind = np.zeros(values.shape[0])
            for block in blocks_of(len(kinds)):
                np.add.at(by_kind, kinds[block], amounts[block])
            totals += by_kind @ values
        return totals


def tabulate(
    text: Utterances, template: Template, known: Sequence[str] | None = None
) -> TabulatedTemplate:
    """Find the features that `extract` would, in its order. A user's template sees each segment."""
    if not isinstance(template, InParts):
        _, categories, matrix = extract(text.segments, template, known)
        return TabulatedTemplate(template, categories, [counting(len(text.segments))], [matrix])
    kinds, examples = [], []
    for part in template.parts:
        firsts = first_of_each(keys := part.keys(text))
        occurs = firsts < len(keys)
        examples.append(firsts[occurs])
        kinds.append(gather((occurs.cumsum() - 1).astype(np.min_scalar_type(occurs.sum())), keys))
    if known is None:
        known = extract(text.segments[np.unique(np.concatenate(examples))], template).categories
    values = [
        extract(text.segments[example_ids], part.template, known).values
        for part, example_ids in zip(template.parts, examples, strict=True)
    ]
    return TabulatedTemplate(template, tuple(known), kinds, values)


_BRENT = {
    "vowel": "&679AEIOQUaeiou",
    "vowel-r": "#%()*3R",
    "vowel-syllabic": "LM~",
    "stop": "bdgkpt",
    "fricative": "DSTZfhsvz",
    "affricate": "Gc",
    "nasal": "Nmn",
    "liquid": "lr",
    "glide": "Wwy",
}
"""The one-character transcription of English by Brent (1999), which CHILDES corpora come in."""

_EDGE = 3  # symbols


def usual_classes(alphabet: set[str]) -> dict[str, str]:
    """Return Brent's classes if the text is in his transcription, and otherwise none."""
    classes = {symbol: name for name, symbols in _BRENT.items() for symbol in symbols}
    return classes if {"&", "6"} <= alphabet <= set(classes) else {}


def built_in(settings: Mapping[str, Any]) -> dict[str, Template]:
    """Return the built-in templates by name.

    settings["classes"] has each symbol's class. Those that start with "vowel" are the vowels.
    """
    fine = settings["classes"]
    coarse = {symbol: "V" if name.startswith("vowel") else "C" for symbol, name in fine.items()}

    def length(segment: str) -> list[int]:
        return [len(symbols_of(segment))]

    def vowels(segment: str) -> list[int]:
        return [sum(coarse.get(symbol) == "V" for symbol in symbols_of(segment))]

    def vowels_of_all(text: Utterances) -> NDArray:
        segments = text.segments
        is_vowel = np.array([coarse.get(symbol) == "V" for symbol in segments.alphabet])
        so_far = np.append(0, is_vowel[segments.symbols].cumsum())
        return so_far[segments.ends + 1] - so_far[segments.ends + 1 - segments.sizes]

    templates = [
        InParts("length", TemplatePart(length, lambda text: text.segments.sizes)),
        InParts("end_symbols", *_edges({}, 1)),
    ]
    if fine:
        templates += [
            InParts("vowels", TemplatePart(vowels, vowels_of_all)),
            InParts("coarse_edges", *_edges(coarse, _EDGE)),
            InParts("fine_edges", *_edges(fine, _EDGE)),
        ]
    return {template.__name__: template for template in templates}


def _edges(classes: Mapping[str, str], reach: int) -> tuple[TemplatePart, TemplatePart]:
    """Return the parts for the classes of a segment's first symbols, and of its last."""

    def starts(segment: str) -> list[str]:
        names = [classes.get(symbol, symbol) for symbol in symbols_of(segment)[:reach]]
        return [f"^{' '.join(names[: size + 1])}" for size in range(len(names))]

    def ends(segment: str) -> list[str]:
        names = [classes.get(symbol, symbol) for symbol in symbols_of(segment)[-reach:]]
        return [f"{' '.join(names[first:])}$" for first in range(len(names))]

    def head(text: Utterances) -> NDArray:
        sizes = np.minimum(text.segments.sizes, reach)
        return text.spans[text.segments.ends - (text.segments.sizes - sizes), sizes - 1]

    def tail(text: Utterances) -> NDArray:
        return text.spans[text.segments.ends, np.minimum(text.segments.sizes, reach) - 1]

    return TemplatePart(starts, head), TemplatePart(ends, tail)
