"""A corpus that needs no download: the prose of the language reference that ships with Python."""

import re
from collections.abc import Iterator

_TOKEN = re.compile(
    r"(?:e\.g|i\.e|etc)\.|\w+(?:[-.]\w+)*(?:\(\))?|\N{RIGHT SINGLE QUOTATION MARK}[st]\b|\S"
)
_CODE_OR_TABLE = re.compile(r"::=|>>>|^\s*[+|#]|^[*=~^-]{4,}$", re.MULTILINE)
_LIST_MARKER = re.compile(r"^\s*(?:\*|\d+\.)\s+")
_QUOTED_CODE = re.compile(r'"([^"]*)"')


def demo_sentences() -> list[list[str]]:
    from pydoc_data.topics import topics  # a large module, which only the demo needs

    # Several topics repeat the same passages.
    paragraphs = dict.fromkeys(p for topic in topics.values() for p in topic.split("\n\n"))
    return [
        sentence
        for paragraph in paragraphs
        if _is_prose(paragraph)
        for sentence in _split_sentences(_tokenize(paragraph))
    ]


def _is_prose(paragraph: str) -> bool:
    words = paragraph.split()
    plain = sum(word.rstrip(".,:;").isalpha() for word in words)
    return (
        len(words) >= 5
        and plain >= 0.6 * len(words)
        and words[-1].endswith((".", ":", ".)"))
        and not _CODE_OR_TABLE.search(paragraph)
    )


def _tokenize(paragraph: str) -> list[str]:
    """Split a paragraph into words and punctuation. A quoted piece of code is one word."""
    tokens = []
    for index, part in enumerate(_QUOTED_CODE.split(_LIST_MARKER.sub("", paragraph))):
        if index % 2:
            tokens.append('"{}"'.format("".join(part.split())))
        else:
            tokens += _TOKEN.findall(part.replace("*", ""))
    return tokens


def _split_sentences(tokens: list[str]) -> Iterator[list[str]]:
    start = 0
    for index in range(1, len(tokens)):
        if tokens[index - 1] in (".", "?", "!") and tokens[index][0].isupper():
            yield tokens[start:index]
            start = index
    yield tokens[start:]
