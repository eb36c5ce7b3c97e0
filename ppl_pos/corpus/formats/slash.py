"""A sentence a line, as `word/TAG` or `word_TAG` tokens."""

from collections.abc import Sequence

from ppl_pos.corpus.document import Document
from ppl_pos.errors import InputError

_MOST = 0.9  # the share of tokens that shows the format; the others are then faults


def looks_like_slashes(lines: Sequence[str]) -> bool:
    tokens = " ".join(lines).split()
    slash = _slash(tokens)
    pairs = [token.rpartition(slash) for token in tokens]
    tags = [tag for word, _, tag in pairs if word and tag and not tag[0].isdigit()]
    if len(tags) < max(2, _MOST * len(tokens)):
        return False
    return slash == "/" or sum(map(str.isupper, tags)) > len(tags) / 2


def parse_slashes(text: str, source: str) -> Document:
    """A sentence a line, of `word/TAG` or of `word_TAG`. The last slash of a token divides it."""
    slash, sentences = _slash(text[:100_000].split()), []
    for number, line in enumerate(text.split("\n"), start=1):
        sentences.append([token.rpartition(slash)[::2] for token in line.split()])
        for token, (word, tag) in zip(line.split(), sentences[-1], strict=True):
            if not (word and tag):
                raise InputError(f"{source}, line {number}: {token!r} is not word{slash}TAG")
    return Document.from_tagged(sentences)


def _slash(tokens: Sequence[str]) -> str:
    return max("/_", key=lambda slash: sum(slash in token for token in tokens))
