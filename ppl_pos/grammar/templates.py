"""Features of a `Choice` that nouns share, and verbs, and that hold on both sides."""

import re
from collections.abc import Iterable, Mapping
from functools import partial
from itertools import product
from typing import Any

from ppl_pos.corpus.templates import Template
from ppl_pos.grammar.program import Choice

NOUNS = r"NN.*|PRP|NOUN|PROPN|PRON"
VERBS = r"VB.*|MD|VERB|AUX"
"""The tags of the Penn Treebank and of Universal Dependencies."""


def built_in(settings: Mapping[str, Any]) -> dict[str, Template]:
    """Return the templates by name. settings["nouns"] and settings["verbs"] match tags."""
    nouns, verbs = _kinds(settings)

    def noun(choice: Choice) -> list[str]:
        return _coarser(nouns, choice)

    def verb(choice: Choice) -> list[str]:
        return _coarser(verbs, choice)

    def noun_or_verb(choice: Choice) -> list[str]:
        return _coarser(f"{nouns}|{verbs}", choice)

    def back_off(choice: Choice) -> list[str]:
        """Give all other features again without the side, the adjacency, or both."""
        vaguer = {choice._replace(side=None), choice._replace(adjacent=None)}
        vaguer = (vaguer | {choice._replace(side=None, adjacent=None)}) - {choice}
        others: list[Template] = [lambda choice: [tuple(choice)], noun, verb, noun_or_verb]
        return [f"{i} {name}" for i, f in enumerate(others) for each in vaguer for name in f(each)]

    return {template.__name__: template for template in (noun, verb, noun_or_verb, back_off)}


def has_nouns_or_verbs(tags: Iterable[str], settings: Mapping[str, Any]) -> bool:
    return any(_views(kind, tag)[1] for kind in _kinds(settings) for tag in tags)


def _kinds(settings: Mapping[str, Any]) -> list[str]:
    """Return the patterns of nouns and of verbs, which match an induced NAME/number too."""
    return [f"(?:{settings[kind]})(/\\d+)?" for kind in ("nouns", "verbs")]


def _coarser(kind: str, choice: Choice) -> list[str]:
    """Describe a choice with its head, dependent or both known only as of this kind or not."""
    heads, outcomes = map(partial(_views, kind), (choice.head, choice.outcome))
    _, *pairs = product(heads, outcomes)
    return [str((head, choice.side, choice.adjacent, outcome)) for head, outcome in pairs]


def _views(kind: str, tag: object) -> list[object]:
    """Return a tag itself, and 1 or 0 for whether it is of this kind."""
    return [tag, int(bool(re.fullmatch(kind, tag)))] if isinstance(tag, str) else [tag]
