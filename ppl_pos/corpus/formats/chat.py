"""TalkBank's CHAT transcripts: the words of each utterance, with their tags from %mor."""

import re
import warnings
from typing import Any

from ppl_pos.corpus.document import NO_VALUE, Document
from ppl_pos.corpus.formats.base import FileSample, Token, as_document, library_for, listed
from ppl_pos.errors import InputError

_HEADER = re.compile(r"@(?:UTF8|Begin)\s|@(?:Font|Languages|Participants|PID):")
_TERMINATOR = re.compile(r'\+[./"!?]*([.!?])')  # +... for trailing off, and so on
_COMMAS = ("\N{DOUBLE DAGGER}", "\N{DOUBLE LOW-9 QUOTATION MARK}")  # at a vocative or tag question
_PROSODY = re.compile(r"(?<=\w)[:^]+|[\u2190-\u21ff\x01-\x04]")


def looks_like_chat(sample: FileSample) -> bool:
    return _HEADER.match(sample.text) is not None


def parse_chat(text: str, source: str, speaker: str = "") -> Document:
    """Read the utterances of all speakers, or of one.

    As %mor does, this leaves out fillers, retraced words and what was not understood.
    """
    utterances = _utterances(text, source, "%mor")
    if unaligned := sum(not each.tokens and "%mor" in each.tiers for each in utterances):
        message = f"{source} has {unaligned:,} %mor lines without one tag a word, left unused"
        warnings.warn(message, stacklevel=2)
        pairs = zip(utterances, _utterances(text, source, None), strict=True)
        utterances = [tagged if tagged.tokens else plain for tagged, plain in pairs]
    speakers = [each.participant for each in utterances]
    if speaker and speaker not in speakers:
        raise InputError(
            f"{source} has the speakers {listed(speakers)}: name one, as in --format chat:SPEAKER"
        )
    chosen = (_tokens(each) for each in utterances if speaker in ("", each.participant))
    return as_document((tokens for tokens in chosen if _has_a_word(tokens)), source)


def _utterances(text: str, source: str, tags: str | None) -> list[Any]:
    pylangacq = library_for("CHAT", "pylangacq")
    try:
        with warnings.catch_warnings(action="ignore"):
            transcript = pylangacq.CHAT.from_strs(
                [text], [source], parallel=False, strict=False, mor_tier=tags
            )
    except ValueError as error:
        raise InputError(f"{source} cannot be read as CHAT: {error}") from None
    return [each for each in transcript.utterances() if each.participant]


def _tokens(utterance: Any) -> list[Token]:
    """List an utterance's words with their tags.

    A clitic has a tag and no word, so its host stands for both. A prefix ends in #.
    """
    return [
        (_spelling(token.word), (token.pos or NO_VALUE).rpartition("#")[2])
        for token in utterance.tokens
    ]


def _spelling(word: str) -> str:
    if terminator := _TERMINATOR.fullmatch(word):
        return terminator[1]
    if word in (".", "!", "?", ",", ";") or any(map(str.isalnum, word)):
        return _PROSODY.sub("", word)
    return "," * (word in _COMMAS)  # the other signs are those of conversation analysis


def _has_a_word(tokens: list[Token]) -> bool:
    return any(character.isalnum() for word, _ in tokens for character in word)
