"""Subtitles in SubRip, WebVTT or SubViewer: what is said, without numbers, times and styles."""

import re
from collections.abc import Iterator
from itertools import pairwise

from ppl_pos.corpus.formats.markup import unescape
from ppl_pos.corpus.formats.sample import FileSample, share
from ppl_pos.corpus.formats.strings import join_at_stops
from ppl_pos.errors import InputError

_TIME = r"\d{1,3}:\d\d(?::\d\d)?(?:[.,]\d+)?"
_TIMES = re.compile(rf"{_TIME}(?:\s*-->\s*|,){_TIME}(?:\s.*)?")
_NOT_SAID = re.compile(r"<rt\b[^<>]*+>[^<>]*+|<[^<>]*+>|\{\\[^{}]*+\}|\[[^\[\]]*+\]|[\u266a\u266b]")
_NO_CUE = re.compile(r"NOTE(?:\s.*)?|STYLE|REGION")
_TURN = re.compile(r"[-\u2013\u2014]\s*|>>\s*")


def looks_like_subtitles(sample: FileSample) -> bool:
    times = [bool(_TIMES.fullmatch(line)) for line in sample.filled]
    return sample.text.startswith("WEBVTT") or (any(times[:5]) and share(times) > 0.1)


def subtitles_paragraphs(text: str, source: str) -> list[str]:
    """List what is said. A sentence runs on into the next cue, or the next speaker's turn."""
    turns: list[list[str]] = []
    for cue in _without_repeats(list(filter(None, _cues(text)))):
        turns.append([])
        for line in cue:
            if turn := _TURN.match(line):
                turns.append([])
            turns[-1].append(line[turn.end() if turn else 0 :])
    if not (passages := join_at_stops(said for turn in turns if (said := " ".join(turn).strip()))):
        raise InputError(f"{source} has no subtitles: no text follows a line of two times")
    return passages


def _cues(text: str) -> Iterator[list[str]]:
    """Give the lines of each cue. A blank line ends one after its text, or before a note."""
    lines = [line.strip() for line in text.split("\n")]
    cue: list[str] | None = None
    for previous, line, following in zip(["", *lines], lines, [*lines[1:], ""], strict=False):
        is_name = _TIMES.fullmatch(following) and (line.isdecimal() or not previous)
        if _TIMES.fullmatch(line):
            yield cue or []
            cue = []
        elif (cue and not line) or (not previous and _NO_CUE.fullmatch(line)):
            yield cue or []
            cue = None
        elif cue is not None and line and not is_name:
            cue.append(" ".join(unescape(_NOT_SAID.sub("", line)).split()))
    yield cue or []


def _without_repeats(cues: list[list[str]]) -> list[list[str]]:
    """Give each line once, if the captions roll: a cue then starts with the last one's end."""
    overlaps = [
        max(n for n in range(min(len(cue), 4) + 1) if cue[:n] == last[len(last) - n :])
        for last, cue in pairwise([[], *cues])
    ]
    is_rolling = share(overlaps[1:]) > 0.5 and any(len(cue) > 1 for cue in cues)
    return [cue[n:] for cue, n in zip(cues, overlaps, strict=True)] if is_rolling else cues
