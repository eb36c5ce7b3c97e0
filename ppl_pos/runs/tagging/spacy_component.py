"""The spaCy component "ppl_pos". spaCy imports this by its entry point, for every pipeline."""

import os
from bisect import bisect_right
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import Any, Self

from spacy.language import Language
from spacy.parts_of_speech import IDS

import ppl_pos
from ppl_pos.errors import InputError

_FILE = "tagger.npz"  # in the component's folder of a saved pipeline


class Component:
    """Tags a document's tokens, and leaves those of white space as they are."""

    def __init__(self, path: str | None, attribute: str | None) -> None:
        if attribute not in (None, "pos", "tag"):
            raise InputError(f'attribute must be "pos" or "tag", not {attribute!r}')
        self._path, self._asked = path, attribute

    @cached_property
    def tagger(self) -> "ppl_pos.Tagger":
        """The tagger, opened late: a saved pipeline has its own copy, and `path` may be gone."""
        if self._path is None:
            raise InputError('name a tagger file: nlp.add_pipe("ppl_pos", config={"path": FILE})')
        return ppl_pos.load_tagger(self._path)

    def __call__(self, doc: Any) -> Any:
        sentences, attribute = self._sentences(doc), self._attribute
        tagged = self.tagger.tag_sents([[token.text for token in each] for each in sentences])
        for tokens, pairs in zip(sentences, tagged, strict=True):
            for token, (_, tag) in zip(tokens, pairs, strict=True):
                if tag != "_":
                    setattr(token, attribute, tag)
        return doc

    def to_bytes(self, **_: Any) -> bytes:
        return self.tagger._content

    def from_bytes(self, content: bytes, **_: Any) -> Self:
        self.tagger = ppl_pos.Tagger(content)
        return self

    def to_disk(self, path: str | os.PathLike[str], **_: Any) -> None:
        Path(path).mkdir(exist_ok=True)
        Path(path, _FILE).write_bytes(self.to_bytes())

    def from_disk(self, path: str | os.PathLike[str], **_: Any) -> Self:
        self.tagger = ppl_pos.load_tagger(Path(path, _FILE))
        return self

    @property
    def _attribute(self) -> str:
        others = [tag for tag in self.tagger.tags if tag not in IDS]
        if others and self._asked == "pos":
            raise InputError(f"pos_ holds only UPOS tags, and the tagger has {others[0]!r}")
        return "tag_" if others or self._asked == "tag" else "pos_"

    def _sentences(self, doc: Any) -> list[list[Any]]:
        """Group the words by the pipeline's sentences, or if it has set none, by the tagger's."""
        if doc.has_annotation("SENT_START"):
            starts = [sentence.start_char for sentence in doc.sents]
        else:
            starts = [tokens[0].start for tokens in self.tagger._tokenized(doc.text)]
        words = (token for token in doc if not token.is_space)
        return [list(each) for _, each in groupby(words, lambda t: bisect_right(starts, t.idx))]


@Language.factory(
    "ppl_pos", default_config={"path": None, "attribute": None}, assigns=["token.pos", "token.tag"]
)
def make_component(nlp: Any, name: str, path: str | None, attribute: str | None) -> Component:
    return Component(path, attribute)
