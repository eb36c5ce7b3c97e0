"""Features of a segment: its length, its vowels, and the kinds of sound at its edges."""

from collections.abc import Mapping
from typing import Any

from ppl_pos.corpus.templates import Template
from ppl_pos.segmentation.utterances import symbols_of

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
    """Brent's, for a text that has its odd symbols and no others. Otherwise none are known."""
    classes = {symbol: name for name, symbols in _BRENT.items() for symbol in symbols}
    return classes if {"&", "6"} <= alphabet <= set(classes) else {}


def built_in(settings: Mapping[str, Any]) -> dict[str, Template]:
    """settings["classes"] has each symbol's. Those that start with "vowel" are the vowels."""
    fine = settings["classes"]
    coarse = {symbol: "V" if name.startswith("vowel") else "C" for symbol, name in fine.items()}

    def length(segment: str) -> int:
        return len(symbols_of(segment))

    def vowels(segment: str) -> int:
        return sum(coarse.get(symbol) == "V" for symbol in symbols_of(segment))

    def edges(classes: Mapping[str, str], segment: str) -> list[str]:
        names = [classes.get(symbol, symbol) for symbol in symbols_of(segment)]
        sizes = range(1, min(len(names), _EDGE) + 1)
        starts = [f"^{' '.join(names[:size])}" for size in sizes]
        return starts + [f"{' '.join(names[-size:])}$" for size in sizes]

    def coarse_edges(segment: str) -> list[str]:
        return edges(coarse, segment)

    def fine_edges(segment: str) -> list[str]:
        return edges(fine, segment)

    def end_symbols(segment: str) -> list[str]:
        symbols = symbols_of(segment)
        return [f"^{symbols[0]}", f"{symbols[-1]}$"]

    templates = [length, end_symbols, *([vowels, coarse_edges, fine_edges] if fine else [])]
    return {template.__name__: template for template in templates}
