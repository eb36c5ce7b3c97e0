"""Features of a segment: its length, its vowels, and the kinds of sound at its edges."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.templates import Template
from ppl_pos.segmentation.tabulating import InParts, TemplatePart
from ppl_pos.segmentation.utterances import Utterances, symbols_of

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
