"""What the page shows: a question in its sentence, with glosses, and a key for each tag.

A thread learns and chooses meanwhile, so that nobody waits for it. The run keeps the keys in
keys.tsv, since a key that moved would save wrong tags.
"""

import re
import threading
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from string import ascii_lowercase, ascii_uppercase, digits
from typing import Any

import numpy as np

from ppl_pos.annotation.labels import REMOVED, Labels
from ppl_pos.annotation.learning import advice
from ppl_pos.annotation.loop import Loop, used_tags
from ppl_pos.annotation.tagset import is_answer
from ppl_pos.annotation.text import RunText
from ppl_pos.corpus.covariates import NO_VALUE, from_conllu
from ppl_pos.corpus.document import Document
from ppl_pos.corpus.sheets import SheetLayout, read_sheet, sheet_bytes
from ppl_pos.errors import InputError
from ppl_pos.runs.folder import write_file
from ppl_pos.runs.learned.files import KEYS, contents
from ppl_pos.runtime.display import as_cell, from_cell, writing_direction

_UPOS = {
    "NOUN": "n", "VERB": "v", "ADJ": "j", "ADV": "r", "PRON": "o", "PROPN": "m", "DET": "d",
    "ADP": "p", "AUX": "a", "NUM": "u", "CCONJ": "c", "SCONJ": "s", "PART": "t", "INTJ": "i",
    "PUNCT": ".", "SYM": "y", "X": "x",
}  # fmt: skip
_SIGNS = ".,;-=/[]"
_USABLE = tuple(ascii_lowercase + digits + _SIGNS + ascii_uppercase)
_COLUMNS = ("tag", "key")


def keys_of(tags: Iterable[str], kept: Mapping[str, str] | None = None) -> dict[str, str]:
    """Give each tag its kept key, or else a free one: its usual key, one of its letters, or any.

    A tag for which no key is left gets "".
    """
    keys = {tag: (kept or {}).get(tag, "") for tag in tags}
    for wishes in (lambda tag: _UPOS.get(tag, ""), str.lower, lambda _: _USABLE):
        for tag in (tag for tag, key in keys.items() if not key):
            free = (key for key in wishes(tag) if key in _USABLE and key not in keys.values())
            keys[tag] = next(free, "")
    return keys


class KeyFile:
    """Reads and writes keys.tsv. The caller holds the lock of the answers."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / KEYS

    def assign(self, tags: Iterable[str]) -> dict[str, str]:
        """Return the key of each tag, and keep those that are new."""
        kept = self.read()
        keys = keys_of(tags, kept)
        unused = {tag: key for tag, key in kept.items() if key not in keys.values()}
        if (wanted := unused | {tag: key for tag, key in keys.items() if key}) != kept:
            self._write(wanted)
        return keys

    def choose(self, tag: str, key: str) -> None:
        """Give a tag a key. A tag that had this key gets the other's in exchange."""
        _check(key, tag)
        kept = self.read()
        exchanged = {other: kept.get(tag, "") for other in kept if kept[other] == key}
        self._write(kept | exchanged | {tag: key})

    def read(self) -> dict[str, str]:
        content = contents(self._path.parent, KEYS).get(KEYS, b"")
        sheet = read_sheet(content, str(self._path), None, SheetLayout({c: [c] for c in _COLUMNS}))
        if sheet.rows and not sheet.header:
            raise InputError(f"{self._path} needs a header with the columns tag and key")
        keys = dict[str, str]()
        for line in (line for line in sheet.rows if line > sheet.header_line):
            tag, key = (from_cell(sheet.cell(line, column)) for column in _COLUMNS)
            sheet.check_typed(line, [tag])
            if key:
                _check(key, where := f"{self._path}, line {line}")
                if key in keys.values():
                    raise InputError(f"{where}: another tag has the key {key} too")
                keys[tag] = key
        return keys

    def _write(self, keys: Mapping[str, str]) -> None:
        rows = (map(as_cell, row) for row in keys.items())
        write_file(self._path, sheet_bytes([_COLUMNS, *rows]))


def _check(key: str, where: str) -> None:
    if key not in _USABLE:
        raise InputError(f"{where}: a key is a Latin letter, a digit or one of {' '.join(_SIGNS)}")


# Treebanks write text_en, text[eng] or english_text. Their text_orig and text_raw are no languages.
_TRANSLATION = re.compile(
    r"^# *(?:translation\w*|english_text|text_(?!raw|old|ipa)[a-z]{2,3}(?:-\w+)?|text\[\w{2,3}\])"
    r" *= *(\S.*)",
    re.MULTILINE,
)
_REACH, _MOST_OCCURRENCES = 6, 8  # words on each side in a list; lines


class Passages:
    """Describes tokens in their sentences, as JSON for the page."""

    def __init__(self, text: RunText, document: Document) -> None:
        self._text, self._blocks = text, (document.annotated or "").split("\n\n")

    def whole(self, token: int) -> dict[str, Any]:
        """Describe a token with all of its sentence."""
        sentence, position = self._text.place(token)
        words, block = self._text.sentences[sentence - 1], "".join(self._blocks[sentence - 1 :][:1])
        glosses = from_conllu("Gloss", block, [""]) or []
        return self.line(token) | {
            "words": words,
            "position": position - 1,
            "glosses": [gloss if gloss != NO_VALUE else "" for gloss in glosses],
            "translations": _TRANSLATION.findall(block),
        }

    def line(self, token: int) -> dict[str, Any]:
        """Describe a token with a few words on each side."""
        before, word, after = self._text.parts(token)
        return {
            "token": token,
            "place": "Sentence {:,}, token {:,}".format(*self._text.place(token)),
            "before": " ".join(["…"] * (len(before) > _REACH) + [*before[-_REACH:], ""]),
            "word": word,
            "after": " ".join(["", *after[:_REACH]] + ["…"] * (len(after) > _REACH)),
            "direction": writing_direction([*before, word, *after]),
        }

    def occurrences(self, token: int, labels: Labels) -> tuple[list[int], int]:
        """Pick other tokens of the word from all over the text, and count them all.

        Up to half of those picked have answers, as far as there are others.
        """
        word = self._text.word(token)
        forms = {word, word.lower(), word.capitalize(), word.upper()}
        others = sorted(t for form in forms for t in self._text.tokens_of(form) if t != token)
        answered = [other for other in others if other in labels and is_answer(labels[other].tag)]
        unanswered = sorted({*others} - {*answered})
        picked = _spread(answered, max(_MOST_OCCURRENCES // 2, _MOST_OCCURRENCES - len(unanswered)))
        return picked + _spread(unanswered, _MOST_OCCURRENCES - len(picked)), len(others)


def _spread(tokens: list[int], count: int) -> list[int]:
    return [tokens[i] for i in np.linspace(0, len(tokens) - 1, min(count, len(tokens)), dtype=int)]


_IN_STOCK = 60  # questions; more than anyone answers while the tagger learns
_LEARN_EVERY = 5  # changes
_MOST_DOUBTS = 100


class Interview:
    """The state behind the page: a stock of questions, and a thread that learns from answers."""

    def __init__(self, loop: Loop) -> None:
        self._loop, self._stock = loop, loop.choose(_IN_STOCK)
        self._passages, self._keys = Passages(loop.text, loop.document), KeyFile(loop.folder)
        self._shown, self._changes, self._fault = Labels(), 0, ""
        self._trend, self._remark = loop.trend(), loop.remark()
        self._in_other_sentences = sum(map(len, loop.answers().sentences.values()))
        self._tags_seen = set(used_tags(loop.file.read()))
        self._wanted, self._is_over = threading.Event(), False

    @contextmanager
    def learning(self) -> Iterator[None]:
        """Learn in a thread while this is entered, and from every answer on leaving."""
        thread = threading.Thread(target=self._keep_learning, daemon=True)
        thread.start()
        try:
            yield
        finally:
            self._is_over = True
            self._wanted.set()
            thread.join()
        self._loop.learn()

    def state(self, token: int | None = None) -> dict[str, Any]:
        """Describe the question about `token`, or else the next. Those in the file come first."""
        loop, labels, stock = self._loop, self._loop.file.read(), self._stock
        if token is None:
            waiting = (other for other, label in labels.items() if not label.tag)
            token = next(chain(waiting, (other for other in stock if other not in labels)), None)
        else:
            self._check(token)
        if token in stock:  # which may be replaced before the answer comes
            self._shown[token] = stock[token]
        is_done = token is None and len(labels) == loop.text.starts[-1]
        if token is None and not is_done:
            self._wanted.set()
        used, lesson = used_tags(labels), loop.lesson
        if self._tags_seen != (tags := set(used)):  # learning reports a typo from an editor
            self._tags_seen = tags
            self._wanted.set()
        choices = loop.tagset.choices([*used, *(lesson.classifier.tags if lesson else ())])
        with loop.file.locked():
            keys = self._keys.assign(choices)
        return {
            "tags": [{"tag": tag, "key": keys[tag], "meaning": choices[tag]} for tag in choices],
            "question": None if token is None else self._question(token, labels),
            "isDone": bool(is_done),
            "answers": len(used) + self._in_other_sentences,
            "estimate": f"{lesson.estimate} {self._remark}".strip() if lesson else "",
            "advice": advice(lesson.estimate) if lesson else "",
            "trend": list(self._trend.items()),
            "lost": {"count": len(loop.file.lost), "file": REMOVED},
            "fault": self._fault,
        }

    def answer(
        self, token: int, tag: str, previous: str, then: int | None, is_reviewed: bool
    ) -> dict[str, Any]:
        """Save an answer, and return the `state` for the token `then`.

        previous: the tag that the page knows. Another tab may know better.
        """
        self._check(token)
        self._check(then or 0)
        with self._loop.file.locked():
            labels = self._loop.file.read()
            present = labels[token].tag if token in labels else ""
            if present not in (previous, tag):
                return self.state(token) | {"conflict": True}
            self._keys.read()  # a fault found later would say that a saved answer was not saved
            self._loop.record(token, tag, self._shown.pop(token, None), is_reviewed)
            self._changes += 1
        if self._changes % _LEARN_EVERY == 0:
            self._wanted.set()
        return self.state(then) | {"replaced": present}

    def past(self, search: str, count: int) -> dict[str, Any]:
        """List the last answers and skips that have this tag, or else this in their word."""
        labels, text = self._loop.file.read(), self._loop.text
        found = [token for token, label in reversed(labels.items()) if label.tag]
        if with_tag := [token for token in found if _folded(labels[token].tag) == _folded(search)]:
            found = with_tag
        elif search:
            found = [token for token in found if _folded(search) in _folded(text.word(token))]
        return {"lines": self._lines(found[:count], labels), "count": len(found)}

    def doubts(self) -> list[dict[str, Any]]:
        """List the answers in the run's text for which the others make another tag likelier."""
        uses = Counter(tag for tag, _ in self._loop.answers().answers)
        return [
            {
                "token": doubt.token,
                "word": _folded(self._loop.text.word(doubt.token)),
                "likelier": doubt.likelier,
                "isAlone": uses[doubt.tag] == 1,
            }
            for doubt in self._loop.doubts()
            if doubt.likelier and doubt.token is not None
        ][:_MOST_DOUBTS]

    def choose_key(self, tag: str, key: str) -> None:
        if tag not in (choice["tag"] for choice in self.state()["tags"]):
            raise InputError(f"there is no tag {tag!r}")
        with self._loop.file.locked():
            self._keys.choose(tag, key)

    def settle_lost(self, restore: bool) -> None:
        self._loop.file.settle_lost(restore)
        self._wanted.set()

    def _check(self, token: int) -> None:
        if not 0 <= token < self._loop.text.starts[-1]:
            raise InputError(f"the text has no token {token}")

    def _question(self, token: int, labels: Labels) -> dict[str, Any]:
        others, count = self._passages.occurrences(token, labels)
        return self._passages.whole(token) | {
            "suggestion": self._loop.suggestion(token),
            "tag": labels[token].tag if token in labels else "",
            "earlier": labels[token].earlier if token in labels else "",
            "occurrences": {"lines": self._lines(others, labels), "count": count},
        }

    def _lines(self, tokens: list[int], labels: Labels) -> list[dict[str, Any]]:
        tags = (labels[token].tag if token in labels else "" for token in tokens)
        return [self._passages.line(t) | {"tag": tag} for t, tag in zip(tokens, tags, strict=True)]

    def _keep_learning(self) -> None:
        while self._wanted.wait() and not self._is_over:
            self._wanted.clear()
            try:
                self._loop.learn()
                self._fault = ""
            except InputError as error:
                self._fault = f"Your answers are saved, but the tagger cannot learn: {error}"
            with suppress(InputError):  # which the page meets and shows when it reads the file
                self._stock = self._loop.choose(_IN_STOCK)
            self._trend, self._remark = self._loop.trend(), self._loop.remark()


def _folded(word: str) -> str:
    return unicodedata.normalize("NFC", word.casefold())
