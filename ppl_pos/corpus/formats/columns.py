"""Formats with a token a line, with or without its tag.

These are plain columns, the vertical files of corpus managers, whose tokens stand between lines
of markup, and the TSV that WebAnno and INCEpTION export.
"""

import re
from array import array
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import chain, pairwise

from ppl_pos.corpus.document import NO_VALUE, Document, TagDocument
from ppl_pos.corpus.formats.base import (
    LEAST_EVIDENCE,
    NEARLY_ALL,
    SAMPLE_ROWS,
    FileSample,
    Token,
    as_document,
    has_digit,
    is_stop,
    listed,
    nearly_all,
    share,
    split_at_stops,
    untagged,
)
from ppl_pos.corpus.formats.cells import TableReading, split_cells, with_column, without_our_marks
from ppl_pos.corpus.formats.markup import (
    DOCUMENTS,
    PARAGRAPHS,
    SENTENCES,
    TAG,
    is_markup,
    names_in,
    unescape,
)
from ppl_pos.errors import InputError

HEADER = re.compile(r"(id )?(word|form|token)s? (tags?|[ux]?pos(tag)?)( .*)?", re.IGNORECASE)

_LONGEST_SENTENCE = 1000  # tokens; a longer first block is a whole text
# CoNLL-2012 and WebAnno put no space after the #.
_COMMENT = re.compile(r"#(?: |(?:begin|end) document|(?:FORMAT|Text|T_[A-Z]+)=)[^\t]*")
_CONLLU_COMMENT = re.compile(r"# (new(doc|par)|[\w .]+=[^\t]*)")
_MARKUP = re.compile(r"</?(?!unk>)[a-z]\w*( [^\t]*)?/?>|-DOCSTART-.*")
_EMPTY_ROW = re.compile(",{2,}|;{2,}")
_TAG = re.compile(r"[^\sa-z]+")
_LABEL_STUDIO = re.compile(r"\S+ -X- _ \S+")
_SPAN_MARK = re.compile(r"^(?:[BI]-|O$)")


def looks_like_columns(sample: FileSample) -> bool:
    separator, rows = _separator(sample.lines), _rows(sample.lines)
    if separator == "\t":  # even if rows are faulty, or their tags would be trained on
        return True
    if nearly_all(map(_LABEL_STUDIO.fullmatch, rows)):
        return True
    table = [_cells(line, separator, quoted=False) for line in rows]
    width = _usual_width(table)
    table = [cells for cells in table if len(cells) == width]
    if len(table) < max(2, NEARLY_ALL * len(rows) - 1):
        return False
    in_blocks = is_in_blocks(sample, len(table))
    first = _is_numbered(table)
    if width == first + 1:
        has_ends = in_blocks or has_stops(cells[first] for cells in table)
        return has_ends and len(table) >= LEAST_EVIDENCE
    words, tags = ([cells[first + i] for cells in table] for i in (0, 1))
    in_capitals = sum(map(bool, map(_TAG.fullmatch, tags))) >= NEARLY_ALL * len(tags) - 1
    if in_capitals and sum(tag.isupper() and len(tag) > 1 for tag in tags) > len(tags) / 3:
        caseless = width == 2 and share(w.isalpha() and w.lower() == w.upper() for w in words) > 0.5
        return share(map(str.islower, words)) > 1 / 3 or caseless or len(table) >= LEAST_EVIDENCE
    is_tagged = (
        2 * len(set(tags)) < len(set(words)) or first or _are_lemmas(table, first, first + 1)
    )
    return in_blocks and len(table) >= LEAST_EVIDENCE and bool(is_tagged)


def is_in_blocks(sample: FileSample, rows: int) -> bool:
    """Tell whether blank lines part blocks of rows, and do not just follow every line."""
    return 0 < sample.count_breaks() < rows / 2


def has_stops(column: Iterable[str]) -> bool:
    """Tell whether final stops are about as common in a column as among a text's tokens."""
    return 0.01 < share(map(is_stop, column)) < 0.4


def parse_columns(text: str, source: str, word: str = "", tag: str = "") -> Document:
    return Document.from_tagged(_read_columns(text, source, word, tag).sentences)


def write_columns(text: str, source: str, tag: TagDocument, word: str = "", tags: str = "") -> str:
    return with_column(text, source, _read_columns(text, source, word, tags), tag)


def _read_columns(text: str, source: str, word: str, tag: str) -> TableReading:
    """Read the rows as sentences. Where no blank lines part them, they end at final stops."""
    lines = [line.strip() for line in without_our_marks(text, (word, tag)).split("\n")]
    table = token_blocks(lines, source, word, tag)
    first = next(filter(None, table.sentences), ())
    is_unparted = len(first) > _LONGEST_SENTENCE or (
        len(first) >= LEAST_EVIDENCE and sum(map(bool, table.sentences)) == 1
    )
    return table._replace(sentences=list(split_at_stops(table.sentences))) if is_unparted else table


def token_blocks(
    lines: Sequence[str], source: str, word: str, tag: str, ragged: bool = False
) -> TableReading:
    """Read rows of a word and perhaps its tag. Token numbers may stand before, and more after.

    word, tag: the numbers of their columns, if the user gives them.
    ragged: whether rows may differ in their number of columns, and words hold spaces.
    """
    separator, rows = _separator(lines), _rows(lines)
    if ragged and share(" " in row for row in rows[:SAMPLE_ROWS]) < 0.5:
        separator = "\t"
    quoted = all(row[0] == '"' for row in rows) or any('""""' in row for row in rows)
    sample = [_cells(row, separator, quoted) for row in rows[:SAMPLE_ROWS]]
    header = rows[0] if sample and HEADER.fullmatch(" ".join(sample[0])) else None
    width = _usual_width(sample)
    first, second = _word_and_tag(sample[bool(header) :], width, source, word, tag)
    blocks: list[list[Token]] = [[]]
    places, headers = array("q"), []
    for number, line in enumerate(lines, start=1):
        cells = _cells(line, separator, quoted)
        if not any(cells) or line == "</s>" or (line == "EOS" and width > 1):  # MeCab's
            blocks.append([])
        elif line == header:
            header, headers = None, [number]
        elif _is_row(line) or (len(cells) == width > 1 and _could_be_a_row(line)):
            if (len(cells) != width and not ragged) or not any(cells[first : first + 1]):
                raise InputError(
                    f"{source}, line {number}: expected {width} filled columns as on other lines, "
                    f"but found {sum(map(bool, cells))}"
                )
            blocks[-1].append((cells[first], cells[second] if second < len(cells) else NO_VALUE))
            places.append(number)
    if not word:
        _check_columns(sample, blocks, source)
    if nearly_all(
        map(_LABEL_STUDIO.fullmatch, rows[:SAMPLE_ROWS])
    ):  # it writes each label as a span
        blocks = [[(form, _SPAN_MARK.sub("", label)) for form, label in block] for block in blocks]
    return TableReading(
        blocks, places, separator if width > 1 else "\t", separator in ";,", headers
    )


def _word_and_tag(
    sample: Sequence[list[str]], width: int, source: str, word: str, tag: str
) -> tuple[int, int]:
    """Choose the columns of the word and the tag. Without a tag, its column is past the last."""
    numbers = {str(column + 1): column for column in range(width)}
    if not {word, tag} <= {"", *numbers}:
        raise InputError(f"{source} has {width} columns: give their numbers in --format, from 1")
    table = [cells for cells in sample if len(cells) == width]
    first = numbers[word] if word else int(_is_numbered(table))
    if nearly_all(_LABEL_STUDIO.fullmatch(" ".join(cells)) for cells in table):
        return first, numbers[tag] if tag else width - 1
    later = (i for i in range(first + 1, width) if not _are_lemmas(table, first, i))
    return first, numbers[tag] if tag else next(later, 2**31)


def _check_columns(sample: Sequence[list[str]], blocks: list[list[Token]], source: str) -> None:
    """Refuse columns that seem to hold phrases, ids, or the tags before the words."""
    if 2 * sum(any(" " in cell for cell in cells[:2]) for cells in sample) > len(sample):
        raise InputError(
            f"{source} has tab-separated columns of whole phrases, not of words and tags. Give the "
            "column of the text, as in --format table:2, or if the tabs are just spaces, use "
            "--format text"
        )
    words, tags = ({token[i] for tokens in blocks for token in tokens} for i in (0, 1))
    are_ids = len(words) > NEARLY_ALL * sum(map(len, blocks)) and nearly_all(map(has_digit, words))
    if len(words) >= LEAST_EVIDENCE and are_ids and _usual_width(sample) > 2:
        raise InputError(
            f"{source} has ids where its words should be: give the columns of the words and tags, "
            "as in --format columns:3:5"
        )
    are_tags = nearly_all(map(_TAG.fullmatch, words)) and share(map(str.islower, tags)) > 0.5
    if len(tags) >= LEAST_EVIDENCE and len(tags) > len(words) * (1 if are_tags else 2):
        raise InputError(
            f"{source} seems to have its tags before its words: give their columns, as in "
            "--format columns:2:1"
        )


def _rows(lines: Sequence[str]) -> list[str]:
    """Leave out comments, markup, and the empty rows that a spreadsheet saves as ,, or ;;."""
    return [line for line in lines if line and _is_row(line) and not _EMPTY_ROW.fullmatch(line)]


def _is_row(line: str) -> bool:
    return not (_COMMENT.fullmatch(line) or _MARKUP.fullmatch(line))


def _could_be_a_row(line: str) -> bool:
    """Tell whether an apparent comment is a row, as `# SYM` is for the token #."""
    return line.startswith("# ") and not _CONLLU_COMMENT.fullmatch(line)


def _separator(lines: Sequence[str]) -> str:
    rows = _rows(lines[:SAMPLE_ROWS])
    found = (s for s in chain("\t", ";,") if sum(s in row for row in rows) > len(rows) / 2)
    separator = next(found, " ")
    spaced = 2 * sum(f" {separator}" in row or row.count(" ") > 2 for row in rows) > len(rows)
    return " " if separator != "\t" and spaced else separator  # the commas of running text


def _cells(line: str, separator: str, quoted: bool) -> list[str]:
    if separator == " ":
        return line.split()
    if separator == "\t" and not quoted:  # where a word in quotes is just that
        return [cell.strip() for cell in line.split("\t")]
    return split_cells(line, separator)


def _usual_width(table: Sequence[list[str]]) -> int:
    widths = Counter(len(cells) for cells in table if any(cells))
    return widths.most_common(1)[0][0] if widths else 1


def _is_numbered(table: Sequence[list[str]]) -> bool:
    """Tell whether the first column holds token numbers."""
    if sum(len(cells) > 2 and cells[0].isdecimal() for cells in table) > NEARLY_ALL * len(table):
        return True
    # Of two columns, the first could hold words that are numbers, so these must count.
    ids = [int(c[0]) if len(c) == 2 and c[0].isdecimal() and len(c[0]) < 9 else -1 for c in table]
    return len(ids) > 4 and nearly_all(a >= 0 and b in (1, a + 1) for a, b in pairwise(ids))


def _are_lemmas(table: Sequence[list[str]], word: int, column: int) -> bool:
    """Tell whether most cells of a column start as their words do."""
    alike = [c[word][:3].lower() == c[column][:3].lower() for c in table if c[word].isalpha()]
    return sum(alike) > max(2, len(alike) / 2)


_ELEMENT = re.compile(r"<(\w+)[^\t<>]*>[^\t<>]*</\1>|<\w+ \w+=[^\t]*>")  # a title, say
_ATTRIBUTES = re.compile(r"#vrt positional-attributes:(.*)-->")
_SKIPPED = "<g/>"  # any markup that ends no sentence


def looks_like_vertical(sample: FileSample) -> bool:
    lines = [line for line in sample.filled if line != _SKIPPED]
    rows = [line for line in lines if not _is_structure(line)]
    if not any(map(is_markup, lines)) or share(map(TAG.search, rows)) > 0.1:
        return False
    in_a_row = sum(not (_is_structure(a) or _is_structure(b)) for a, b in pairwise(lines))
    if in_a_row < max(1, len(rows) / 3) or 2 * sum(map(bool, map(_ELEMENT.match, lines))) > len(
        rows
    ) + sum(map(is_markup, lines)):
        return False
    if nearly_all("\t" in row or " " not in row for row in rows):
        return _is_structure(lines[0]) or any(line.lower() == "</s>" for line in lines)
    return _is_structure(lines[0]) and looks_like_columns(FileSample("\n".join(rows)))


def parse_vertical(text: str, source: str, word: str = "", tag: str = "") -> Document:
    """Without elements for sentences or blank lines, sentences end at final stops."""
    sample = FileSample(text)
    present = {name for line in filter(is_markup, sample.filled) for name in names_in(line)}
    unit = next((name for name in SENTENCES if name in present), None)
    breaks = {unit} if unit else {*PARAGRAPHS, *DOCUMENTS}
    lines = [
        line if not _is_structure(line) else "" if names_in(line) & breaks else _SKIPPED
        for line in map(str.strip, text.split("\n"))
    ]
    declared = _ATTRIBUTES.search(sample.lines[0])
    if not word and declared and {"word", "pos"} <= set(names := declared[1].split()):
        word, tag = (str(names.index(name) + 1) for name in ("word", "pos"))
    blocks = token_blocks(lines, source, word, tag, ragged=True).sentences
    blocks = [[(unescape(form), pos) for form, pos in block] for block in blocks]
    has_blank_lines = "\n\n" in "\n".join(sample.lines).strip()
    return as_document(blocks if unit or has_blank_lines else split_at_stops(blocks), source)


def _is_structure(line: str) -> bool:
    return line[:1] == "<" and (is_markup(line) or _ELEMENT.fullmatch(line) is not None)


_LAYER = re.compile(r"^#T_(?:SP|CH|RL)=(.*)", re.MULTILINE)
_WEBANNO_ROW = re.compile(r"\d+-(\d+)(\.\d+)?\t\d+-\d+\t")
_WEBANNO_ESCAPE = re.compile(r"\\(->|[][\\|_;*tnr])")
_FIRST_LABEL = re.compile(r"(?:\\.|[^[|])*")  # others are stacked on it, and [7] is an id
_TAG_FEATURES = ("coarseValue", "PosValue")


def looks_like_webanno(sample: FileSample) -> bool:
    return sample.text.startswith("#FORMAT=WebAnno TSV 3")


def parse_webanno(text: str, source: str, tags: str = "") -> Document:
    """Read the tokens, with the parts of speech or with a feature that is named."""
    features = []
    for layer in _LAYER.findall(text):
        name, *declared = layer.strip().split("|")
        features += list(filter(None, declared)) or [name.rpartition(".")[2]]
    if tags and tags not in features:
        raise InputError(
            f"{source} has the features {listed(features)}: name that of the tags, as in "
            "--format webanno:TAGS"
        )
    rows = _webanno_token_rows(text, source)
    names = [name for name in ([tags] if tags else _TAG_FEATURES) if name in features]
    document = as_document((untagged(_unescaped(row[2]) for row in each) for each in rows), source)
    gold: dict[str, list[str]] = {}
    for column in (3 + features.index(name) for name in names):
        labelled = (
            [(_unescaped(row[2]), _webanno_label(row, column)) for row in each] for each in rows
        )
        gold |= as_document(labelled, source).gold
    return document.with_gold(dict(sorted(gold.items())))


def _webanno_token_rows(text: str, source: str) -> list[list[list[str]]]:
    sentences: list[list[list[str]]] = [[]]
    for number, line in enumerate(text.split("\n"), start=1):
        if not line.strip() or line.startswith("#"):
            continue
        if not (row := _WEBANNO_ROW.match(line)):
            raise InputError(f"{source}, line {number}: expected a token's id, offsets and word")
        if not row[2]:  # as the id of a part of a token has
            if row[1] == "1":
                sentences.append([])
            sentences[-1].append(line.split("\t"))
    return sentences


def _webanno_label(row: list[str], column: int) -> str:
    cell = row[column] if column < len(row) else ""
    label = _FIRST_LABEL.match(cell)[0].strip()  # type: ignore[index]
    return NO_VALUE if label == "*" else _unescaped(label)


def _unescaped(cell: str) -> str:
    return _WEBANNO_ESCAPE.sub(lambda escape: " " if escape[1] in "tnr" else escape[1], cell)
