"""The table of formats, and telling them apart."""

from array import array
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ppl_pos.corpus.document import Document
from ppl_pos.corpus.formats.base import BLANK_LINE, LINE, FileSample, Format, MissingLibraryError
from ppl_pos.corpus.formats.binary import (
    READERS,
    document_text,
    format_of,
    parquet_rows,
    sheet_text,
)
from ppl_pos.corpus.formats.chat import looks_like_chat, parse_chat
from ppl_pos.corpus.formats.columns import (
    looks_like_columns,
    looks_like_vertical,
    looks_like_webanno,
    parse_columns,
    parse_vertical,
    parse_webanno,
    write_columns,
)
from ppl_pos.corpus.formats.conllu import (
    looks_like_conllu,
    looks_like_conllu_plus,
    looks_like_conllx,
    parse_conllu,
    parse_conllu_plus,
    parse_conllx,
)
from ppl_pos.corpus.formats.elan import looks_like_elan, parse_elan, write_elan
from ppl_pos.corpus.formats.flex import looks_like_flex, parse_flex, write_flex
from ppl_pos.corpus.formats.inline_tags import (
    TREE,
    TREE_END,
    looks_like_slashes,
    looks_like_trees,
    parse_slashes,
    parse_trees,
    slash_sentence_end,
)
from ppl_pos.corpus.formats.json import (
    json_sentence_end,
    looks_like_json,
    looks_like_json_lines,
    parse_json,
)
from ppl_pos.corpus.formats.misreadings import (
    NGRAM_FORMATS,
    check_is_text,
    check_sentences,
    check_start,
    constant_tag,
    is_repetitive,
    ngram_format,
)
from ppl_pos.corpus.formats.rows import rows_as_text
from ppl_pos.corpus.formats.running_text import (
    html_paragraphs,
    looks_like_html,
    looks_like_markdown,
    looks_like_subtitles,
    looks_like_usfm,
    markdown_paragraphs,
    parse_usfm,
    subtitles_paragraphs,
    usfm_paragraphs,
)
from ppl_pos.corpus.formats.table import (
    QUOTED_CELL,
    looks_like_cldf,
    looks_like_table,
    parse_table,
    table_sentence_end,
    write_table,
)
from ppl_pos.corpus.formats.text import (
    check_plain_text,
    from_paragraphs,
    looks_like_numbered,
    parse_numbered,
    parse_prose,
    parse_prose_lines,
    parse_text,
)
from ppl_pos.corpus.formats.toolbox import looks_like_toolbox, parse_toolbox, write_toolbox
from ppl_pos.corpus.formats.xml import looks_like_tei, looks_like_xml, parse_xml, tei_paragraphs
from ppl_pos.corpus.numbered_text import split_lines
from ppl_pos.errors import InputError


def _is_conllx(sample: FileSample) -> bool:
    return (
        ".conllu" not in sample.suffixes and _is_conllu(sample) and looks_like_conllx(sample.text)
    )


def _is_conllu(sample: FileSample) -> bool:
    """Recognize CoNLL-U, but not the other formats whose rows start with a number."""
    return ".conllu" in sample.suffixes or (
        looks_like_conllu(sample.text)
        and not (looks_like_table(sample) or looks_like_vertical(sample))
    )


def _marked_up(
    description: str,
    paragraphs: Callable[..., list[str]],
    recognize: Callable[[FileSample], bool] | None = None,
    names: tuple[str, ...] = (),
) -> Format:
    """Describe a format that holds nothing but running text and its markup."""

    def parse(text: str, source: str, *given: str) -> Document:
        return from_paragraphs(paragraphs(text, source, *given), source)

    return Format(description, parse, recognize, names=names, paragraphs=paragraphs)


_FIELDS, _COLUMNS, _ELEMENTS = ("FIELD", "TAGS"), ("COLUMN", "TAGS"), ("ELEMENT", "TAGS")
_TABLE = Format(
    "a table", parse_table, looks_like_table, table_sentence_end, _COLUMNS,
    write_tags=write_table, may_end_at_stops=True, never_cut=QUOTED_CELL,
)  # fmt: skip

# Detection takes the first that it recognizes, and else text. Prose is never guessed, since
# tokenizing would change a text that is tokenized already.
FORMATS = {
    "text": Format("tokenized text", parse_text, None, LINE, needs_head=False),
    "prose": Format("raw prose", parse_prose, None, BLANK_LINE, needs_head=False),
    "prose-lines": Format(
        "raw prose, a sentence a line", parse_prose_lines, None, LINE, needs_head=False
    ),
    "webanno": Format("WebAnno TSV", parse_webanno, looks_like_webanno, names=("TAGS",)),
    "chat": Format("a CHAT transcript", parse_chat, looks_like_chat, names=("SPEAKER",)),
    "usfm": Format("USFM", parse_usfm, looks_like_usfm, paragraphs=usfm_paragraphs),
    "tei": Format("TEI", parse_xml, looks_like_tei, names=_ELEMENTS, paragraphs=tei_paragraphs),
    "conllu-plus": Format(
        "CoNLL-U Plus", parse_conllu_plus, looks_like_conllu_plus, BLANK_LINE, is_conllu=True
    ),
    "conllx": Format("CoNLL-X", parse_conllx, _is_conllx, BLANK_LINE, is_conllu=True),
    "conllu": Format(
        "CoNLL-U", parse_conllu, _is_conllu, BLANK_LINE, is_conllu=True, needs_head=False
    ),
    "jsonl": Format("JSON Lines", parse_json, looks_like_json_lines, json_sentence_end, _FIELDS),
    "json": Format("JSON", parse_json, looks_like_json, json_sentence_end, _FIELDS),
    "elan": Format(
        "ELAN tiers", parse_elan, looks_like_elan, names=("TIER", "TAGS"), write_tags=write_elan
    ),
    "flex": Format(
        "FLEx text", parse_flex, looks_like_flex, names=("LANGUAGE", "TAGS"), write_tags=write_flex
    ),
    "toolbox": Format(
        "Toolbox text", parse_toolbox, looks_like_toolbox,
        names=("MARKER", "TAGS"), write_tags=write_toolbox,
    ),
    "markdown": _marked_up("Markdown", markdown_paragraphs, looks_like_markdown),
    "html": _marked_up("HTML", html_paragraphs, looks_like_html, ("ELEMENT",)),
    "subtitles": _marked_up("subtitles", subtitles_paragraphs, looks_like_subtitles),
    "trees": Format("bracketed trees", parse_trees, looks_like_trees, TREE_END, never_cut=TREE),
    "numbered": Format("numbered lines", parse_numbered, looks_like_numbered, LINE),
    "cldf": _TABLE._replace(
        description="CLDF examples", recognize=looks_like_cldf, may_end_at_stops=False
    ),
    "table": _TABLE,
    "slash": Format(
        "word/TAG text", parse_slashes, looks_like_slashes, slash_sentence_end, ("MARK",),
        may_end_at_stops=True,
    ),
    "vertical": Format(
        "vertical text", parse_vertical, looks_like_vertical, r"^</s>\n", _COLUMNS,
        may_end_at_stops=True,
    ),
    "xml": Format("XML", parse_xml, looks_like_xml, names=_ELEMENTS),
    "columns": Format(
        "columns, a token a line", parse_columns, looks_like_columns, BLANK_LINE, _COLUMNS,
        write_tags=write_columns, may_end_at_stops=True,
    ),
    # These three are known by their bytes, and parsed from the text that `unpack` makes of them.
    "docx": _marked_up("a Word document", lambda text, _: text.split("\n\n")),
    "xlsx": Format("an Excel workbook", parse_table, names=_COLUMNS),
    "parquet": Format("Parquet", parse_json, names=_FIELDS),
}  # fmt: skip
FORMAT_NAMES = (*FORMATS, *NGRAM_FORMATS)


def usage(name: str) -> str:
    """Spell a format with the names that may follow it, as in jsonl[:FIELD[:TAGS]]."""
    names = FORMATS[name].names if name in FORMATS else ()
    return name + "".join(f"[:{each}" for each in names) + "]" * len(names)


class FormatChoice(NamedTuple):
    """The format that one file is read in, with any names that followed it in --format."""

    name: str
    names: tuple[str, ...] = ()
    is_detected: bool = False
    container: str = ""  # the format of a binary file, or of one that is read as prose

    @classmethod
    def named(cls, format: str) -> "FormatChoice":
        """Parse the value of --format."""
        name, *names = str(format).split(":")
        if name in NGRAM_FORMATS and not names:
            raise InputError(f"a text is needed here, and not {NGRAM_FORMATS[name]}")
        if name not in FORMATS:
            raise InputError(f"format must be one of {', '.join(FORMAT_NAMES)}, not {format!r}")
        if len(names) > len(FORMATS[name].names):
            raise InputError(f"format must be written as {usage(name)}, not {format!r}")
        return cls(name, tuple(names))

    def parse(self, text: str, source: str) -> Document:
        """Parse a text. If its format was only detected, check the result and advise on errors."""
        if self.container and (paragraphs := FORMATS[self.container].paragraphs):
            text = "\n\n".join(paragraphs(text, source))
        try:
            document = FORMATS[self.name].parse(text, source, *self.names)
            if self.is_detected and not FORMATS[self.name].is_conllu:
                self._check(document, text, source)
        except InputError as error:
            if not self.is_detected or self.container or isinstance(error, MissingLibraryError):
                raise
            if self.name in ("conllu", "conllx") and "columns" in str(error):
                raise InputError(
                    f"{error}. For other layouts, use --format columns[:COLUMN[:TAGS]]"
                ) from None
            raise _or_as_text(error) from None
        return document

    def _check(self, document: Document, text: str, source: str) -> None:
        """Refuse what is more likely a misreading than a text, until the user names the format."""
        check_sentences(document.text.sentences(), source, self.name)
        has_choices = len(FORMATS[self.name].names) > 1
        if has_choices and is_repetitive(document.text.sentences()):
            first = " ".join(next(document.text.sentences()))[:40]
            fault = f"what was read repeats a few sentences, such as {first!r}"
        elif tag := constant_tag(document):
            fault = f"every word has the tag {tag[:40]!r}"
        else:
            return
        choices = ""
        try:  # each reader lists its choices when it is given a name that the file lacks
            if has_choices:
                FORMATS[self.name].parse(text, "it", "?")
        except InputError as error:
            choices = f". If not, {error}"
        raise InputError(f"{source}: {fault}. If that is right, use --format {self.name}{choices}")

    def read(self, text: str, source: str) -> Document:
        """Parse a text, and note its format and the line of each sentence."""
        document = self.parse(text, source)
        lines = _first_lines(text, self.sentence_end(text))
        places = [(source, lines)] if len(lines) == document.num_sentences else []
        return replace(
            document, formats=(FORMATS[self.container or self.name].description,), places=places
        )

    def sentence_end(self, text: str) -> str | None:
        """Return the pattern after which this text can be cut, or None if it cannot be."""
        end = FORMATS[self.container or self.name].sentence_end
        return end(FileSample(text)) if callable(end) else end


def check_format(format: str | None) -> None:
    if format is not None:
        FormatChoice.named(format)


def choose_format(text: str, source: str, format: str | None) -> FormatChoice:
    """Take the format that the user names, or else detect it from the text's beginning."""
    if format is not None:
        choice = FormatChoice.named(format)
        if choice.name in ("prose", "prose-lines"):
            sample = FileSample(text, source)
            marked = (n for n, f in FORMATS.items() if f.paragraphs and _recognizes(f, sample))
            return choice._replace(container=next(marked, ""))
        return choice
    if kind := ngram_format(text):
        raise InputError(
            f"{source} seems to hold {NGRAM_FORMATS[kind]}, where a text is needed. If it is one, "
            "name its --format"
        )
    chosen = _detect(FileSample(text, source), source)
    if chosen == "text":
        check_plain_text(text, source)
    return FormatChoice(chosen, is_detected=True)


def parse(content: str | bytes, source: str, format: str | None) -> Document:
    """Read a file's text, or the bytes of a binary file. source: the name of the file."""
    if isinstance(content, bytes):
        text, choice = unpack(content, source, format)
        return choice.read(text, source)
    return choose_format(content, source, format).read(content, source)


def unpack(data: bytes, source: str, format: str | None) -> tuple[str, FormatChoice]:
    """Turn a binary file into text, and choose how that is read."""
    kind = format_of(data, source)
    choice = FormatChoice(kind, is_detected=True) if format is None else FormatChoice.named(format)
    choice = choice._replace(container=kind)
    if choice.name not in (kind, *READERS[kind]):
        raise InputError(f"{source} cannot be read as {choice.name}: use --format {usage(kind)}")
    if kind == "docx":
        text = document_text(data, source)
        if choice.is_detected:
            check_is_text(FileSample(text), source)
        return text, choice
    if kind == "parquet":
        text, is_table = rows_as_text(parquet_rows(data, source), format)
        return text, choice._replace(name="table") if is_table else choice
    column, *tags = choice.names or [""]
    sheet, _, column = column.rpartition("!")
    text, choice = sheet_text(data, source, sheet), choice._replace(names=(column, *tags))
    if choice.name == kind and not column and _has_bare_columns(FileSample(text)):
        return text, choice._replace(name="columns")
    return text, choice


def _has_bare_columns(sample: FileSample) -> bool:
    return "\t" in sample.text and not looks_like_table(sample)


def _recognizes(format: Format, sample: FileSample) -> bool:
    return format.recognize is not None and format.recognize(sample)


def _detect(sample: FileSample, source: str) -> str:
    try:
        check_start(sample, source)
        name = next((name for name, each in FORMATS.items() if _recognizes(each, sample)), "text")
        if name == "text":
            check_is_text(sample, source)
    except InputError as error:
        raise _or_as_text(error) from None
    return name


def _or_as_text(error: InputError) -> InputError:
    if "--format text" in str(error):
        return error
    return InputError(f"{error}. If the file is plain text, use --format text")


def _first_lines(text: str, sentence_end: str | None) -> Sequence[int]:
    """List the first line of each sentence, where a sentence is a line or a block of lines."""
    if sentence_end not in (LINE, BLANK_LINE):
        return []
    filled = np.fromiter((bool(line) and not line.isspace() for line in split_lines(text)), bool)
    if sentence_end == BLANK_LINE:
        filled[1:] &= ~filled[:-1]
    return array("q", (np.flatnonzero(filled) + 1).tolist())
