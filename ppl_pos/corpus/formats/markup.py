"""Tags in angle brackets, and what the elements of corpora are called."""

import html
import re

import regex

# <unk> is a word of many texts, and so are addresses such as <kim@example.org>.
TAG = re.compile(r"<(/?)(?!(?i:unk)>)([^\W\d][\w:.-]*+)(?:\s[^<>]*+|/)?>")
SENTENCES = ("s", "sentence", "sent", "se", "phrase", "seg", "segment")  # the likeliest first
PARAGRAPHS = frozenset({"p", "para", "paragraph", "u", "utterance", "l", "line", "ab", "head"})
DOCUMENTS = frozenset({"doc", "document", "text", "body", "div", "article", "chapter", "speaker"})

# Python 3.11's re can raise SystemError on a group that captures within a possessive repeat.
_TAGS = regex.compile(rf"(?:(?:{TAG.pattern}|<[?!][-\w][^<>]*+>)\s*+)++")
_REFERENCE = re.compile(r"&#?\w{1,32};")


def is_markup(line: str) -> bool:
    """Whether a line, without the space around it, has tags and nothing else."""
    return line[:1] == "<" and _TAGS.fullmatch(line) is not None


def names_in(line: str) -> set[str]:
    return {tag[2].lower() for tag in TAG.finditer(line)}


def has_markup(text: str) -> bool:
    """Tell whether a text has an end tag or an attribute. A bare <laughs> may be a word."""
    return any(tag[1] or "=" in tag[0] for tag in TAG.finditer(text))


def unescape(text: str) -> str:
    """Replace references that end in ";". `html.unescape` would also take that of R&copy."""
    return _REFERENCE.sub(lambda reference: html.unescape(reference[0]), text)
