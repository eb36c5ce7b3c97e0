"""What the page shows next. A thread learns and chooses meanwhile, so that nobody waits for it."""

import threading
import unicodedata
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from typing import Any

from ppl_pos.annotation.labels import REMOVED, Labels
from ppl_pos.annotation.learning import advice
from ppl_pos.annotation.loop import Loop, used_tags
from ppl_pos.annotation.page.keys import KeyFile
from ppl_pos.annotation.page.passages import Passages
from ppl_pos.errors import InputError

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
