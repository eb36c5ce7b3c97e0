"""JSON and JSON Lines, with tokens or whole texts in a field at any depth.

Tags are written as a new field of each record, and every other character is left alone.
"""

import json
import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from ppl_pos.corpus.document import MACHINE, NO_VALUE, Document, TagDocument, Tagged, unused_name
from ppl_pos.corpus.formats.base import (
    LINE,
    SAMPLE_SIZE,
    TAG_NAMES,
    TEXT_NAMES,
    WORD_NAMES,
    FileSample,
    Token,
    as_document,
    listed,
    share,
    untagged,
)
from ppl_pos.corpus.formats.text import StringSplitter, has_phrases
from ppl_pos.errors import InputError

_STRING = r'"(?:[^"\\\n]|\\.)*+"'
_START = re.compile(
    rf'[\[\s]*+\{{\s*+{_STRING}\s*:\s*[-\d"\[{{tfnN]'
    rf'|\[[\[\s]*+(?!" ){_STRING}\s*(?:,\s*["\d]|\]\s*+(?:\]|\Z|,?\s*\[))'
)
_SPACE = re.compile(r"\s*")
_TOKEN_LISTS = ("tokens", "words", "toks", "forms")
_SPAN_FIELDS = ("label", "labels", "spans", "entities")
_NOT_THE_TEXT = re.compile(f"transl|gloss|meta|{MACHINE}", re.IGNORECASE)
_DEEPEST = 50  # levels; far below what Python's stack holds


class _JsonField(NamedTuple):
    """A value at any depth of a record, with the object that holds it."""

    path: str  # the keys down to it, as in document.sentences.tokens
    value: Any
    beside: dict[str, Any]


class Record(NamedTuple):
    """A value at the top level, and what was read from it."""

    start: int
    end: int
    value: Any
    texts: list[Any]  # the values of the field that is read
    sentences: list[list[Token]]


def looks_like_json(sample: FileSample) -> bool:
    return _START.match(sample.text) is not None


def looks_like_json_lines(sample: FileSample) -> bool:
    return (
        looks_like_json(sample) and len(sample.filled) > 1 and json_sentence_end(sample) is not None
    )


def json_sentence_end(sample: FileSample) -> str | None:
    """Give the pattern at which the file can be cut, if each record is on one line."""
    is_whole = all(line[0] + line[-1] in ("{}", "[]") for line in sample.filled[:2])
    is_long = not sample.is_whole and len(sample.lines) == 1 and sample.text[0] == "{"
    return LINE if is_whole or is_long else None


def parse_json(text: str, source: str, field: str = "", tags: str = "") -> Document:
    """Read any number of JSON values in a row, and so JSON Lines too."""
    records = sentences_by_record(text, source, field, tags)
    return as_document((sentence for record in records for sentence in record), source)


def sentences_by_record(
    text: str, source: str, field: str = "", tags: str = ""
) -> list[list[list[Token]]]:
    """List the sentences of each value at the top level."""
    return [record.sentences for record in read_records(text, source, field, tags)]


def read_records(text: str, source: str, field: str = "", tags: str = "") -> list[Record]:
    """Read each value at the top level, by the field that suits the first ones."""
    records = _records(text, source)
    first: dict[str, list[_JsonField]] = defaultdict(list)
    for record in [record for start, _, record in records if start < SAMPLE_SIZE]:
        for found in _fields(record, source):
            first[found.path].append(found)
    path = _choose(first, source, field)
    reader = _Reader(first[path], source, tags)
    read = []
    for start, end, record in records:
        fields = [found for found in _fields(record, source) if found.path == path]
        sentences = [sentence for found in fields for sentence in reader.sentences(found)]
        read.append(Record(start, end, record, [found.value for found in fields], sentences))
    if reader.unaligned:
        message = f"{source} has {reader.unaligned:,} lists of tags without one a word, left unused"
        warnings.warn(message, stacklevel=2)
    return read


def _records(text: str, source: str) -> list[tuple[int, int, Any]]:
    """List each value after its span. Numbers are kept as written, for they may be words."""
    decoder = json.JSONDecoder(strict=False, parse_int=_Number, parse_float=_Number)
    records, end = [], 0
    while (start := _SPACE.match(text, end).end()) < len(text):  # type: ignore[union-attr]
        try:
            record, end = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            raise InputError(f"{source}, line {error.lineno}: bad JSON: {error.msg}") from None
        except RecursionError:
            raise _too_deep(source) from None
        records.append((start, end, record))
    return records


class _Number(str):
    """A number of JSON, as it is written."""

    __slots__ = ()


def _too_deep(source: str) -> InputError:
    return InputError(f"{source} is nested over {_DEEPEST} levels deep: save its text alone")


def _fields(record: Any, source: str) -> Iterator[_JsonField]:
    def below(value: Any, path: str, depth: int) -> Iterator[_JsonField]:
        if depth > _DEEPEST:
            raise _too_deep(source)
        for key, item in value.items() if isinstance(value, dict) else (("", v) for v in value):
            is_id = key.isdecimal()  # as pandas writes the rows of a column
            item_path = f"{path}.{key}".lstrip(".") if key and not is_id else path
            if key:
                yield _JsonField(item_path, item, {} if is_id else value)
            if isinstance(item, dict | list):
                yield from below(item, item_path, depth + 1)

    # Every level is checked before any is given out.
    found = list(below(record, "", 0)) if isinstance(record, dict | list) else []
    return iter([_JsonField("", record, {}), *found])


def _choose(first: dict[str, list[_JsonField]], source: str, name: str) -> str:
    """Choose the path of the field that has the text.

    Tokens come before whole texts, and a field before those of the same name below it.
    """
    paths = [p for p, fields in first.items() if any(_holds_words(f.value, p) for f in fields)]
    likely = [path for path in paths if not _NOT_THE_TEXT.search(path)]
    if name:
        groups = [[p for p in paths if p == name], [p for p in paths if p.endswith(f".{name}")]]
    else:
        names = (*((name,) for name in _TOKEN_LISTS), ("",), TEXT_NAMES)
        groups = [[path for path in likely if _key(path) in each] for each in names]
    for group in filter(None, groups):
        depth = min(path.count(".") for path in group)
        best, *rivals = (path for path in group if path.count(".") == depth)
        if not rivals and (name or not _is_a_detail(best, likely, first)):
            return best
        break
    # The first records of a stream may be empty ones.
    wanted = [_key(name)] if name else (*_TOKEN_LISTS, *TEXT_NAMES)
    empty = [p for p in first if _key(p) in wanted and not any(f.value for f in first[p])]
    if empty and not any(" " in str(field.value) for path in paths for field in first[path]):
        return empty[0]
    raise InputError(
        f"{source} has the fields {listed(filter(None, paths))}: name that of the text, and any of "
        "its tags, as in --format json:FIELD or json:FIELD:TAGS"
    )


def _is_a_detail(path: str, others: list[str], first: dict[str, list[_JsonField]]) -> bool:
    """Whether a field above has more words, as a post has than the `text` of its hashtags."""

    def words(each: str) -> int:
        return sum(len(_string(field.value).split()) for field in first[each])

    above = (other for other in others if other.count(".") < path.count("."))
    return _key(path) in TEXT_NAMES and 0 < words(path) < max(map(words, above), default=0)


def _key(path: str) -> str:
    return path.rpartition(".")[2].lower()


def _holds_words(value: Any, path: str) -> bool:
    if isinstance(value, list):
        return _word_key(value, path) is not None or any(_holds_words(v, path) for v in value[:20])
    return type(value) is str


def _word_key(items: list[Any], path: str) -> str | None:
    """Return the key of the word, if these items are tokens as objects.

    The key `text` could as well be that of a sentence.
    """
    if not (items and all(isinstance(item, dict) for item in items)):
        return None
    keys = {key.lower(): key for key, value in items[0].items() if isinstance(value, str)}
    is_token = _key(path) in _TOKEN_LISTS or (
        keys.keys() & {*TAG_NAMES, "lemma"}
        and share(" " in str(i.get("text")) for i in items) < 0.5
    )
    return next((keys[k] for k in (*WORD_NAMES, *["text"] * bool(is_token)) if k in keys), None)


def _is_flat(value: Any) -> bool:
    return isinstance(value, list) and not any(isinstance(item, list | dict) for item in value)


def _innermost(value: Any) -> Iterator[Any]:
    """Yield the strings and the flat lists within a value."""
    if isinstance(value, str) or _is_flat(value):
        yield value
    elif isinstance(value, list):
        for item in value:
            yield from _innermost(item)


def _string(value: Any) -> str:
    return str(value) if isinstance(value, str) else ""


class _Reader:
    """Reads all values of a field in the way that suits the first ones."""

    def __init__(self, first: Sequence[_JsonField], source: str, tags: str) -> None:
        self._path, self._names, self.unaligned = first[0].path, (tags,) if tags else TAG_NAMES, 0
        values = [value for field in first for value in _innermost(field.value)]
        lists = [list(map(_string, value)) for value in values if isinstance(value, list) and value]
        items = [item for each in lists for item in each if item]
        self._lists_of_texts = (
            _key(self._path) not in _TOKEN_LISTS and share(" " in item for item in items) >= 0.5
        )
        self._pairs = {len(each) for each in lists} in ({2}, {3}) and (
            not any(_is_flat(field.value) and field.value for field in first)
            and (len(lists) >= 10 or share(each[1].isupper() for each in lists) > 0.5)
        )
        is_unnamed = not self._path and len(lists) > 1 and {*map(len, lists)} in ({2}, {3})
        if is_unnamed and any(map(has_phrases, zip(*lists, strict=True))):
            raise InputError(f"{source} has rows without field names: save the text alone")
        strings = [value for value in values if isinstance(value, str)]
        self._splitter = StringSplitter(
            strings + items * self._lists_of_texts, source, may_be_mixed=True
        )
        if tags and not any(
            tag != NO_VALUE for f in first for s in self.sentences(f) for _, tag in s
        ):
            raise InputError(f"{source} has no field {tags!r} with a tag for each word")
        self.unaligned = 0

    def sentences(self, field: _JsonField) -> Iterator[list[Token]]:
        sentences = self._sentences(field.value, self._tag_in(field.beside))
        return _with_spans(sentences, field.value, field.beside, self._names)

    def _tag_in(self, fields: dict[str, Any]) -> Any:
        keys = {key.lower(): key for key in fields if fields[key] is not None}
        return next((fields[keys[n.lower()]] for n in self._names if n.lower() in keys), None)

    def _sentences(self, value: Any, tags: Any) -> Iterator[list[Token]]:
        if isinstance(value, str):
            words, tags = value.split(), tags.split() if isinstance(tags, str) else tags
            if not words:
                yield []
            elif _is_flat(tags) and len(tags) == len(words) and not self._splitter.is_raw:
                yield list(zip(words, map(_string, tags), strict=True))
            else:
                yield from self._splitter.sentences(str(value))
        elif not isinstance(value, list):
            yield []
        elif key := _word_key(value, self._path):
            # Stanza lists a contraction before its words, with their range for an id.
            tokens = [item for item in value if not isinstance(item.get("id"), list)]
            yield [(_string(item.get(key)), _string(self._tag_in(item))) for item in tokens]
        elif self._pairs and all(_is_flat(item) and len(item) > 1 for item in value):
            yield [(_string(item[0]), _string(item[1])) for item in value]
        elif _is_flat(value) and not self._lists_of_texts:
            words = list(map(_string, value))
            if _is_flat(tags) and len(tags) == len(words):
                yield list(zip(words, map(_string, tags), strict=True))
            else:
                self.unaligned += isinstance(tags, list)
                yield untagged(words)
        else:
            is_parallel = isinstance(tags, list) and len(tags) == len(value)
            for item, item_tags in zip(
                value, tags if is_parallel else [None] * len(value), strict=True
            ):
                yield from self._sentences(item, item_tags)


def _with_spans(
    sentences: Iterator[list[Token]], text: Any, record: dict[str, Any], fields: tuple[str, ...]
) -> Iterator[list[Token]]:
    """Tag a text's sentences from its record's spans, as doccano, Label Studio or spaCy has them.

    fields: those that may hold tags. If there is but one, the user has named it.
    """
    for name in fields if len(fields) == 1 else (*fields, *_SPAN_FIELDS):
        items = record.get(name)
        if isinstance(text, str) and isinstance(items, list) and items and _span(items[0]):
            return _tagged_by_spans(sentences, text, sorted(filter(None, map(_span, items))))
    return sentences


def _span(item: Any) -> tuple[int, int, str] | None:
    if isinstance(item, dict):
        label = item.get("label", item.get("labels"))
        offsets = (item.get(end, item.get(f"{end}_offset")) for end in ("start", "end"))
        item = [*offsets, label[0] if isinstance(label, list) and label else label]
    if not (isinstance(item, list) and len(item) == 3 and isinstance(item[2], str)):
        return None
    has_offsets = all(re.fullmatch(r"\d{1,9}", str(offset)) for offset in item[:2])
    return (int(item[0]), int(item[1]), item[2]) if has_offsets else None


def _tagged_by_spans(
    sentences: Iterable[list[Token]], text: str, spans: list[tuple[int, int, str]]
) -> Iterator[list[Token]]:
    """Give each token of a text the label of the span that covers its letters, if one does."""
    labels, end = [NO_VALUE] * len(text), 0
    for start, stop, label in spans:
        labels[start:stop] = [label] * len(labels[start:stop])
    for tokens in sentences:
        labelled = []
        for word, _ in tokens:
            start = max(text.find(word, end), end)
            end = start + len(word)
            on_letters = {
                label for label, c in zip(labels[start:end], word, strict=False) if c.isalnum()
            }
            found = on_letters or set(labels[start:end])
            labelled.append((word, found.pop() if len(found) == 1 else NO_VALUE))
        yield labelled


_LINE_SEPARATOR = re.compile("[\x85\u2028\u2029]")  # JSON allows them, but some readers cut there


def tag_records(
    text: str, source: str, tag: TagDocument, field: str = "", tags: str = "", *, start: int = 0
) -> str:
    """Return the text from `start` on, with tags. What comes before only decides how it is read."""
    if not text.strip():
        return text[start:]
    records = [r for r in read_records(text, source, field, tags) if r.start >= start]
    for record in records:
        if not isinstance(record.value, dict) or text.find("\n", record.start, record.end) >= 0:
            line = text.count("\n", 0, record.start) + 1
            raise InputError(
                f"{source}, line {line}: tags can be added only to an object on one line, such as "
                '{"text": "..."}'
            )
    document = as_document((words for record in records for words in record.sentences), source)
    token_fields, parts = _token_fields(tag(document)), []
    for record in records:
        is_ascii = text[record.start : record.end].isascii()
        added = json.dumps(_tagged_sentences(record, token_fields), ensure_ascii=is_ascii)
        added = _LINE_SEPARATOR.sub(lambda match: f"\\u{ord(match[0]):04x}", added)
        comma, brace = ", " * bool(record.value), record.end - 1
        parts += [text[start:brace], f'{comma}"{unused_name(record.value)}": {added}']
        start = brace
    return "".join([*parts, text[start:]])


def _token_fields(tagged: Tagged) -> Iterator[dict[str, Any]]:
    confidence = tagged.confidence and [round(sure, 4) for sure in tagged.confidence]
    columns = {"tag": tagged.labels(), "class": tagged.classes, "confidence": confidence}
    filled = {key: column for key, column in columns.items() if column}
    return (dict(zip(filled, row, strict=True)) for row in zip(*filled.values(), strict=True))


def _tagged_sentences(
    record: Record, token_fields: Iterator[dict[str, Any]]
) -> list[list[dict[str, Any]]]:
    """List a record's sentences for output. A blank token has no tag, but keeps its place."""
    string = record.texts[0] if len(record.texts) == 1 else None
    sentences, end = list[list[dict[str, Any]]](), 0
    for words in filter(None, record.sentences):
        sentences.append([])
        for word, _ in words:
            token: dict[str, Any] = {"text": word}
            if isinstance(string, str) and (start := string.find(word, end)) >= 0:
                token |= {"start": start, "end": (end := start + len(word))}
            sentences[-1].append(token | (next(token_fields) if word.strip() else {"tag": None}))
    return sentences
