"""Plain text: a tokenized sentence a line, or running prose."""

from ppl_pos.corpus.document import Document
from ppl_pos.corpus.tokenizer import tokenize


def parse_text(text: str, source: str) -> Document:
    return Document.from_sentences(line.split() for line in text.split("\n"))


def parse_prose(text: str, source: str) -> Document:
    return Document.from_sentences(tokenize(text))
