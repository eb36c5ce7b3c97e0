"""What the page shows next. A thread learns and chooses meanwhile, so that nobody waits for it."""

import threading
import unicodedata
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from typing import Any

from ppl_pos.annotation.labels import Labels
from ppl_pos.annotation.loop import Loop, used_tags
from ppl_pos.annotation.page.keys import keys_of
from ppl_pos.errors import InputError

_IN_STOCK = 60  # questions; more than anyone answers while the tagger learns
_LEARN_EVERY = 5  # changes


class Interview:
    def __init__(self, loop: Loop) -> None:
        self._loop, self._stock = loop, loop.choose(_IN_STOCK)
        self._shown, self._changes, self._fault = Labels(), 0, ""
        self._in_other_sentences = sum(map(len, loop.answers().sentences.values()))
        self._wanted, self._is_over = threading.Event(), False

    @contextmanager
    def learning(self) -> Iterator[None]:
        """At the end, the tagger has learned from every answer."""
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
        """With the question about `token`, or else the next. Those in the file come first."""
        loop, labels, stock = self._loop, self._loop.file.read(), self._stock
        if token is None:
            waiting = (own for own, label in labels.items() if not label.tag)
            token = next(chain(waiting, (own for own in stock if own not in labels)), None)
        if token in stock:  # which may be replaced before the answer comes
            self._shown[token] = stock[token]
        is_done = token is None and len(labels) == loop.text.starts[-1]
        if token is None and not is_done:
            self._wanted.set()
        used, lesson = used_tags(labels), loop.lesson
        choices = loop.tagset.choices([*used, *(lesson.classifier.tags if lesson else ())])
        keys = keys_of(choices)
        return {
            "tags": [{"tag": tag, "key": keys[tag], "meaning": choices[tag]} for tag in choices],
            "question": None if token is None else self._question(token, labels),
            "isDone": bool(is_done),
            "answers": len(used) + self._in_other_sentences,
            "estimate": str(lesson.estimate) if lesson else "",
            "fault": self._fault,
        }

    def answer(self, token: int, tag: str, previous: str) -> dict[str, Any]:
        """The next `state`. previous: the tag that the page knows; another tab may know better."""
        if not 0 <= token < self._loop.text.starts[-1]:
            raise InputError(f"the text has no token {token}")
        with self._loop.file.locked():
            labels = self._loop.file.read()
            present = labels[token].tag if token in labels else ""
            if present not in (previous, tag, ""):
                return self.state(token) | {"conflict": True}
            self._loop.record(token, tag, self._shown.pop(token, None))
            self._changes += 1
        if self._changes % _LEARN_EVERY == 0:
            self._wanted.set()
        return self.state(None if tag else token) | {"changed": present != tag}

    def _question(self, token: int, labels: Labels) -> dict[str, Any]:
        before, word, after = self._loop.text.parts(token)
        return {
            "token": token,
            "place": "Sentence {:,}, token {:,}".format(*self._loop.text.place(token)),
            "before": " ".join([*before, ""]),
            "word": word,
            "after": " ".join(["", *after]),
            "direction": _direction("".join([*before, word, *after])),
            "suggestion": self._loop.suggestion(token),
            "tag": labels[token].tag if token in labels else "",
        }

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


def _direction(text: str) -> str:
    """By most letters. A browser would go by the first, which may be that of a foreign name."""
    kinds = Counter(map(unicodedata.bidirectional, text))
    return "rtl" if kinds["R"] + kinds["AL"] > kinds["L"] else "ltr"
