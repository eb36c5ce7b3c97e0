"""Applying a template to millions of segments, by calling it once for each kind of them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.corpus.templates import Template, extract
from ppl_pos.runtime.arrays import blocks_of, counting, first_of_each, gather
from ppl_pos.segmentation.utterances import Utterances


class TemplatePart(NamedTuple):
    """Some features of a template, which are the same for all segments with one key."""

    template: Template
    keys: Callable[[Utterances], NDArray]  # gives [segments] natural numbers


class InParts:
    """A template made of parts, each of which is called once for each key, and not each segment."""

    def __init__(self, name: str, *parts: TemplatePart) -> None:
        self.__name__, self.parts = name, parts

    def __call__(self, segment: str) -> list:
        return [category for part in self.parts for category in part.template(segment)]


class TabulatedTemplate(NamedTuple):
    """A template's matrix of [segments, features], as the sum of values[kinds] over its parts."""

    template: Template
    categories: Sequence[str]
    kinds: list[NDArray]  # [segments] for each part
    values: list[sparse.csr_array]  # [kinds, features] for each part

    def add_scores(self, weights: NDArray, scores: NDArray) -> None:
        """Add matrix @ weights to the scores, in place."""
        for kinds, values in zip(self.kinds, self.values, strict=True):
            by_kind = values @ weights
            for block in blocks_of(len(kinds)):
                scores[block] += by_kind.take(kinds[block])

    def totals(self, amounts: NDArray) -> NDArray:
        """Return amounts @ matrix."""
        totals = np.zeros(len(self.categories))
        for kinds, values in zip(self.kinds, self.values, strict=True):
            by_kind = np.zeros(values.shape[0])
            for block in blocks_of(len(kinds)):
                np.add.at(by_kind, kinds[block], amounts[block])
            totals += by_kind @ values
        return totals


def tabulate(
    text: Utterances, template: Template, known: Sequence[str] | None = None
) -> TabulatedTemplate:
    """Find the features that `extract` would, in its order. A user's template sees each segment."""
    if not isinstance(template, InParts):
        _, categories, matrix = extract(text.segments, template, known)
        return TabulatedTemplate(template, categories, [counting(len(text.segments))], [matrix])
    kinds, examples = [], []
    for part in template.parts:
        firsts = first_of_each(keys := part.keys(text))
        occurs = firsts < len(keys)
        examples.append(firsts[occurs])
        kinds.append(gather((occurs.cumsum() - 1).astype(np.min_scalar_type(occurs.sum())), keys))
    if known is None:
        known = extract(text.segments[np.unique(np.concatenate(examples))], template).categories
    values = [
        extract(text.segments[example_ids], part.template, known).values
        for part, example_ids in zip(template.parts, examples, strict=True)
    ]
    return TabulatedTemplate(template, tuple(known), kinds, values)
