"""The table of formats, and telling them apart."""

from array import array
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ppl_pos.corpus.document import Document
from ppl_pos.corpus.formats import fieldwork, json, slash, table
from ppl_pos.corpus.formats.columns import looks_like_columns, parse_columns
from ppl_pos.corpus.formats.conllu import looks_like_conllu, parse_conllu
from ppl_pos.corpus.formats.conllu_plus import looks_like_conllu_plus, parse_conllu_plus
from ppl_pos.corpus.formats.conllx import looks_like_conllx, parse_conllx
from ppl_pos.corpus.formats.html import looks_like_html, parse_html
from ppl_pos.corpus.formats.ngrams import NGRAM_FORMATS, ngram_format
from ppl_pos.corpus.formats.numbered import looks_like_numbered, parse_numbered
from ppl_pos.corpus.formats.plain import check_is_text, check_sentences
from ppl_pos.corpus.formats.sample import BLANK_LINE, LINE, Format, Sample
from ppl_pos.corpus.formats.subtitles import looks_like_subtitles, parse_subtitles
from ppl_pos.corpus.formats.text import check_plain_text, parse_prose, parse_prose_lines, parse_text
from ppl_pos.corpus.formats.trees import looks_like_trees, parse_trees
from ppl_pos.corpus.formats.vertical import looks_like_vertical, parse_vertical
from ppl_pos.corpus.formats.xml import looks_like_xml, parse_xml
from ppl_pos.corpus.numbered_text import split_lines
from ppl_pos.errors import InputError


def _is_conllx(sample: Sample) -> bool:
    return (
        ".conllu" not in sample.suffixes and _is_conllu(sample) and looks_like_conllx(sample.text)
    )


def _is_conllu(sample: Sample) -> bool:
    """Other formats have rows that start with a number too."""
    return ".conllu" in sample.suffixes or (
        looks_like_conllu(sample.text)
        and not (table.looks_like_table(sample) or looks_like_vertical(sample))
    )


_FIELDS, _COLUMNS = ("FIELD", "TAGS"), ("COLUMN", "TAGS")
_TABLE = Format("a table", table.parse_table, table.looks_like_table, names=_COLUMNS)

# Detection takes the first that it recognizes, and else text. Prose is never guessed, since
# tokenizing would change a text that is tokenized already.
FORMATS = {
    "text": Format("tokenized text", parse_text, None, LINE),
    "prose": Format("raw prose", parse_prose, None, BLANK_LINE),
    "prose-lines": Format("raw prose, a sentence a line", parse_prose_lines, None, LINE),
    "conllu-plus": Format("CoNLL-U Plus", parse_conllu_plus, looks_like_conllu_plus, BLANK_LINE),
    "conllx": Format("CoNLL-X", parse_conllx, _is_conllx, BLANK_LINE),
    "conllu": Format("CoNLL-U", parse_conllu, _is_conllu, BLANK_LINE),
    "jsonl": Format(
        "JSON Lines", json.parse_json, json.looks_like_json_lines, json.sentence_end, _FIELDS
    ),
    "json": Format("JSON", json.parse_json, json.looks_like_json, json.sentence_end, _FIELDS),
    **fieldwork.FORMATS,
    "html": Format("HTML", parse_html, looks_like_html, names=("ELEMENT",)),
    "subtitles": Format("subtitles", parse_subtitles, looks_like_subtitles),
    "trees": Format("bracketed trees", parse_trees, looks_like_trees),
    "numbered": Format("numbered lines", parse_numbered, looks_like_numbered, LINE),
    "cldf": _TABLE._replace(description="CLDF examples", recognize=table.looks_like_cldf),
    "table": _TABLE,
    "slash": Format(
        "word/TAG text",
        slash.parse_slashes,
        slash.looks_like_slashes,
        slash.sentence_end,
        ("MARK",),
    ),
    "vertical": Format("vertical text", parse_vertical, looks_like_vertical, r"^</s>\n", _COLUMNS),
    "xml": Format("XML", parse_xml, looks_like_xml, names=("ELEMENT", "TAGS")),
    "columns": Format(
        "columns, a token a line", parse_columns, looks_like_columns, BLANK_LINE, _COLUMNS
    ),
}
FORMAT_NAMES = (*FORMATS, *NGRAM_FORMATS)


def usage(name: str) -> str:
    """As in jsonl[:FIELD[:TAGS]]."""
    names = FORMATS[name].names if name in FORMATS else ()
    return name + "".join(f"[:{each}" for each in names) + "]" * len(names)


class Choice(NamedTuple):
    """How one file is read."""

    name: str
    names: tuple[str, ...] = ()
    is_detected: bool = False

    @classmethod
    def named(cls, format: str) -> "Choice":
        name, *names = str(format).split(":")
        if name in NGRAM_FORMATS and not names:
            raise InputError(f"a text is needed here, and not {NGRAM_FORMATS[name]}")
        if name not in FORMATS:
            raise InputError(f"format must be one of {', '.join(FORMAT_NAMES)}, not {format!r}")
        if len(names) > len(FORMATS[name].names):
            raise InputError(f"format must be written as {usage(name)}, not {format!r}")
        return cls(name, tuple(names))

    def parse(self, text: str, source: str) -> Document:
        try:
            document = FORMATS[self.name].parse(text, source, *self.names)
            if self.is_detected and not self.name.startswith("conll"):
                check_sentences(document.text.sentences(), source, self.name)
        except InputError as error:
            if not self.is_detected:
                raise
            if self.name in ("conllu", "conllx") and "columns" in str(error):
                raise InputError(
                    f"{error}. For other layouts, use --format columns[:COLUMN[:TAGS]]"
                ) from None
            raise _or_as_text(error) from None
        return document

    def read(self, text: str, source: str) -> Document:
        """Parse a text, and note its format and the line of each sentence."""
        document = self.parse(text, source)
        lines = _first_lines(text, self.sentence_end(text))
        places = [(source, lines)] if len(lines) == document.num_sentences else []
        return replace(document, formats=(FORMATS[self.name].description,), places=places)

    def sentence_end(self, text: str) -> str | None:
        end = FORMATS[self.name].sentence_end
        return end(Sample(text)) if callable(end) else end


def check_format(format: str | None) -> None:
    if format is not None:
        Choice.named(format)


def choose_format(text: str, source: str, format: str | None) -> Choice:
    if format is not None:
        return Choice.named(format)
    if kind := ngram_format(text):
        raise InputError(
            f"{source} seems to hold {NGRAM_FORMATS[kind]}, where a text is needed. If it is one, "
            "name its --format"
        )
    chosen = _detect(Sample(text, source), source)
    if chosen == "text":
        check_plain_text(text, source)
    return Choice(chosen, is_detected=True)


def parse(text: str, source: str, format: str | None) -> Document:
    """source: the name of the file."""
    return choose_format(text, source, format).read(text, source)


def _detect(sample: Sample, source: str) -> str:
    for name, format in FORMATS.items():
        if format.recognize and format.recognize(sample):
            return name
    try:
        check_is_text(sample, source)
    except InputError as error:
        raise _or_as_text(error) from None
    return "text"


def _or_as_text(error: InputError) -> InputError:
    if "--format text" in str(error):
        return error
    return InputError(f"{error}. If the file is plain text, use --format text")


def _first_lines(text: str, sentence_end: str | None) -> Sequence[int]:
    """Of each line with words, or in a format with a token a line, of each block of them."""
    if sentence_end not in (LINE, BLANK_LINE):
        return []
    filled = np.fromiter((bool(line) and not line.isspace() for line in split_lines(text)), bool)
    if sentence_end == BLANK_LINE:
        filled[1:] &= ~filled[:-1]
    return array("q", (np.flatnonzero(filled) + 1).tolist())
