"""Small files of linguists' tools in an invented language. Their tags are model-labelled."""

import io
from pathlib import Path

import ppl_pos
from ppl_pos.corpus.document import Tagged
from ppl_pos.corpus.formats.detection import FORMATS, choose_format

FOLDER = Path(__file__).parents[1] / "corpus" / "fieldwork"


def sample(name):
    return (FOLDER / name).read_text("utf-8")


def shown(text, format=None):
    """Each sentence as a string, with word/TAG where a word has a gold tag."""
    found = ppl_pos.read(io.StringIO(text), format=format)
    tags = next(iter(found.gold.values()), [["_"] * len(words) for words in found.sentences])
    return [
        " ".join(word if tag == "_" else f"{word}/{tag}" for word, tag in zip(*pair, strict=True))
        for pair in zip(found.sentences, tags, strict=True)
    ]


def tagged_copy(text, format=None, label=str.upper):
    """A word's label is made from the word, so that one in the wrong place shows."""

    def tag(document):
        return Tagged(None, [label(word) for words in document.sentences for word in words], None)

    choice = choose_format(text, "a file", format)
    copy = FORMATS[choice.name].write_tags(text, "a file", tag, *choice.names)
    remaining = iter(copy)
    assert all(sign in remaining for sign in text), "something was changed or lost"
    assert shown(copy, format) == shown(text, format)
    return copy
