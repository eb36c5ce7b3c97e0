"""Log-linear and neural emissions for words that training never saw."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.templates import Features, Template, extract, name_of
from ppl_pos.errors import MissingPyroError
from ppl_pos.features import identity

# What a `SpellingNetwork` reads. The shapes of its saved weights follow from these, without torch.
FIRST_LETTERS, LAST_LETTERS, NUM_PATTERNS, FREQUENT = 2, 4, 5**3, 10

_NO_CODE = (
    "a run stores no code. To have it, name it again as when fitting: --model for a tagger, or "
    "--features for another task. load takes these too"
)


class TemplateWeights(NamedTuple):
    """The fitted weights of one feature template."""

    name: str
    template: Template | None  # a saved run has no code, so it lacks the user's own
    categories: Sequence[str]
    weights: NDArray[np.float64]  # [categories, tags]
    typical: NDArray[np.float64]  # [tags] its mean score among the rarest words of training


class WordFeatures(NamedTuple):
    """Log-linear emissions: log p(word | tag) = the sum of the templates' scores - log Z(tag)."""

    templates: tuple[TemplateWeights, ...]
    log_normalizers: NDArray[np.float64]  # [tags]

    def log_probabilities(self, words: Sequence[str]) -> NDArray[np.float64]:
        """Return [words, tags] log p(word | tag)."""
        scores = np.tile(-self.log_normalizers, (len(words), 1))
        for _, template, categories, weights, typical in self.templates:
            scores += extract(words, template, categories).values @ weights if template else typical
        if missing := [entry.name for entry in self.templates if entry.template is None]:
            _warn_of(f"the features {', '.join(missing)}", _NO_CODE)
        return scores

    def with_code_of(self, program: object) -> "WordFeatures | None":
        """Add a program's templates to saved weights. Returns None if they do not match."""
        if not isinstance(program, WordFeatures):
            return None
        saved, given = self.templates, program.templates
        if [(t.name, *t.categories) for t in saved] != [(t.name, *t.categories) for t in given]:
            return None
        joined = (a._replace(template=b.template) for a, b in zip(saved, given, strict=True))
        return self._replace(templates=tuple(joined))


class WordNetwork(NamedTuple):
    """Neural emissions: log p(word | tag) = the network's score - log Z(tag).

    A new word is scored as one that occurs once.
    """

    weights: Mapping[str, NDArray]
    built_in: bool
    scorer: Callable[[Mapping[str, NDArray], Sequence[str]], NDArray] | None  # gives [words, tags]
    typical: NDArray[np.float64]  # [tags] the mean score among the rarest words of training
    log_normalizers: NDArray[np.float64]  # [tags]

    def log_probabilities(self, words: Sequence[str]) -> NDArray[np.float64]:
        """Return [words, tags] log p(word | tag)."""
        remedy = _NO_CODE
        if self.scorer is not None:
            try:
                return self.scorer(self.weights, words) - self.log_normalizers
            except MissingPyroError as error:
                remedy = str(error)
        _warn_of("the network", remedy)
        return np.tile(self.typical - self.log_normalizers, (len(words), 1))

    def with_code_of(self, program: object) -> "WordNetwork | None":
        """Add a program's network to saved weights. Returns None if they do not match."""
        if not isinstance(program, WordNetwork) or _shapes(program) != _shapes(self):
            return None
        return self._replace(scorer=program.scorer)


def _shapes(network: WordNetwork) -> dict[str, tuple[int, ...]]:
    return {name: array.shape for name, array in network.weights.items()}


def _warn_of(missing: str, remedy: str) -> None:
    warnings.warn(
        f"what training never saw is scored without {missing}, since {remedy}", stacklevel=5
    )


def template_weights(
    blocks: tuple[Features, ...], weights: NDArray, typical: NDArray | slice
) -> list[TemplateWeights]:
    """Split the [features, contexts] weights by template.

    typical: the outcomes that unseen ones are most like.
    """
    parts = np.split(weights, np.cumsum([len(b.categories) for b in blocks[:-1]], dtype=int))
    return [
        TemplateWeights(name_of(template), template, names, part, (values[typical] @ part).mean(0))
        for (template, names, values), part in zip(blocks, parts, strict=True)
        if template is not identity  # which nothing unseen can match
    ]
