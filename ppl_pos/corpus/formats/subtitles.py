"""Subtitles in SubRip, WebVTT or SubViewer: what is said, without numbers, times and styles."""

import re
from collections.abc import Iterator

from ppl_pos.corpus.document import Document
from ppl_pos.corpus.formats.markup import unescape
from ppl_pos.corpus.formats.sample import Sample, share
from ppl_pos.corpus.formats.strings import Splitter
from ppl_pos.corpus.formats.tokens import as_document, ends_in_stop
from ppl_pos.errors import InputError

_TIME = r"\d{1,3}:\d\d(?::\d\d)?(?:[.,]\d+)?"
_TIMES = re.compile(rf"{_TIME}(?: *--> *|,){_TIME}(?:\s.*)?")
_NOT_SAID = re.compile(r"<[^<>]*+>|\{\\[^{}]*+\}|\[[^\[\]]*+\]|[\u266a\u266b]")
_TURN = re.compile(r"[-\u2013\u2014]\s*|>>\s*")


def looks_like_subtitles(sample: Sample) -> bool:
    times = [bool(_TIMES.fullmatch(line)) for line in sample.filled]
    return sample.text.startswith("WEBVTT") or (any(times[:5]) and share(times) > 0.1)


def parse_subtitles(text: str, source: str) -> Document:
    """A sentence runs on into the next cue, unless the subtitles have hardly any final stops."""
    turns = [turn for cue in _cues(text) if (turn := " ".join(cue).strip())]
    if not turns:
        raise InputError(f"{source} has no subtitles: no text follows a line of two times")
    punctuated = share(map(ends_in_stop, turns)) > 0.2
    passages: list[list[str]] = [[]]
    for turn in turns:
        passages[-1].append(turn)
        if not punctuated or ends_in_stop(turn):
            passages.append([])
    strings = list(map(" ".join, passages))
    splitter = Splitter(strings, source)
    return as_document((s for string in strings for s in splitter.sentences(string)), source)


def _cues(text: str) -> Iterator[list[str]]:
    """The lines of each cue, or of each speaker in it."""
    lines = [line.strip() for line in text.split("\n")]
    cue: list[str] | None = None
    for line, following in zip(lines, [*lines[1:], ""], strict=True):
        if _TIMES.fullmatch(line):
            yield cue or []
            cue = []
        elif not line and cue:  # what follows is a note, or the next cue's name
            yield cue
            cue = None
        elif cue is not None and line and not (line.isdecimal() and _TIMES.fullmatch(following)):
            said = unescape(_NOT_SAID.sub("", line)).strip()
            if turn := _TURN.match(said):
                yield cue
                cue, said = [], said[turn.end() :]
            cue.append(said)
    yield cue or []
