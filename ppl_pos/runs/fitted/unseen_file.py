"""The functions and weights that score unseen words, on disk: JSON and plain arrays, and no code.

A built-in function of the word is saved by name, and a list of words is saved whole.
"""

import json
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ppl_pos import features
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.templates import Template
from ppl_pos.corpus.word_functions import SAVED_BY_NAME, Listed, WordFunction, composed, steps_of
from ppl_pos.hmm.unseen_words import (
    FIRST_LETTERS,
    FREQUENT,
    LAST_LETTERS,
    NUM_PATTERNS,
    TemplateWeights,
    WordFeatures,
    WordNetwork,
)
from ppl_pos.measures.word_tables import WordTables
from ppl_pos.runtime.checks import checked_array, checked_entry, require

_BUILT_IN_FUNCTIONS: dict[str, WordFunction] = {
    name: getattr(features, name) for name in features.__all__
}
_BUILT_IN_FUNCTIONS |= {f.__name__: f for f in SAVED_BY_NAME}
_BUILT_IN_FUNCTIONS["word"] = str
_LISTED = "listed"


def describe_function(
    function: WordFunction | None, key: str, arrays: dict[str, Any]
) -> str | list[str] | None:
    """Name a function of the word, or each of its steps. Return None if any is the user's own."""
    steps = steps_of(function) if function else ()
    names = [
        next((n for n, known in _BUILT_IN_FUNCTIONS.items() if known is step), "") for step in steps
    ]
    if steps and isinstance(last := steps[-1], Listed) and all(names[:-1]):
        arrays[f"{key}_listed"] = np.frombuffer(json.dumps([*last.numbers]).encode(), np.uint8)
        arrays[f"{key}_listed_values"] = np.fromiter(last.numbers.values(), np.int32)
        names[-1] = _LISTED
    return None if not names or not all(names) else names if len(names) > 1 else names[0]


def read_function(description: Any, key: str, arrays: dict[str, Any]) -> WordFunction | None:
    """Rebuild the function of the word that a site's description names, if it names one."""
    names = checked_entry(description, "function", str | list[str] | None)
    if names is None:
        return None
    require(names, "a function has no name")
    steps = []
    for name in [names] if isinstance(names, str) else names:
        require(name in (*_BUILT_IN_FUNCTIONS, _LISTED), f"no built-in function is named {name}")
        steps.append(
            _read_list(f"{key}_listed", arrays) if name == _LISTED else _BUILT_IN_FUNCTIONS[name]
        )
    return composed(*steps)


def _read_list(key: str, arrays: dict[str, Any]) -> Listed:
    listed = json.loads(checked_array(arrays, key, np.uint8, (None,)).tobytes())
    words = checked_entry({key: listed}, key, list[str])
    numbers = checked_array(arrays, f"{key}_values", np.int32, (len(words),), 0)
    return Listed(dict(zip(words, numbers.tolist(), strict=True)))


Unseen: TypeAlias = WordFeatures | WordNetwork | None
UnseenScores: TypeAlias = WordFeatures | WordNetwork | WordTables

_BUILT_IN_TEMPLATES = {name: getattr(features, name) for name in features.__all__}
_LARGEST_WEIGHT = 1e9  # three layers of such still fit a float32


def describe_unseen(unseen: Unseen, arrays: dict[str, Any]) -> dict[str, Any]:
    """Describe the templates or the network as JSON, and add their weights to `arrays`."""
    if unseen is None:
        return {"templates": []}
    arrays["log_normalizers"] = unseen.log_normalizers
    if isinstance(unseen, WordNetwork):
        arrays["typical"] = unseen.typical
        arrays |= {f"network.{name}": weights for name, weights in unseen.weights.items()}
        network = {"built_in": unseen.built_in, "weights": list(unseen.weights)}
        return {"templates": [], "network": network}
    templates = []
    for index, (name, template, categories, weights, typical) in enumerate(unseen.templates):
        arrays[f"weights_{index}"], arrays[f"typical_{index}"] = weights, typical
        built_in = template is not None and template is _BUILT_IN_TEMPLATES.get(name)
        templates.append({"name": name, "built_in": built_in, "categories": tuple(categories)})
    return {"templates": templates}


def rebuild_unseen(
    description: dict[str, Any], arrays: dict[str, Any], corpus: Corpus, num_tags: int
) -> Unseen:
    """Check what `describe_unseen` gave, and make it again, without any user's code."""
    if "network" not in description:
        return rebuild_templates(description, arrays, num_tags, _built_in_template)
    built_in = checked_entry(description["network"], "built_in", bool)
    names = checked_entry(description["network"], "weights", list[str])
    weights = {name: arrays[f"network.{name}"] for name in names}
    require(all(array.dtype.kind in "biufc" for array in weights.values()), "a weight is no number")
    return WordNetwork(
        _built_in_weights(weights, corpus, num_tags) if built_in else weights,
        built_in,
        partial(_built_in_scores, corpus) if built_in else None,
        checked_array(arrays, "typical", float, (num_tags,)),
        checked_array(arrays, "log_normalizers", float, (num_tags,)),
    )


def rebuild_templates(
    description: dict[str, Any],
    arrays: dict[str, Any],
    num_tags: int,
    code_of: Callable[[dict], Template | None],
) -> WordFeatures | None:
    """Rebuild the templates' weights. code_of: finds the function of a saved entry."""
    templates = []
    for index, entry in enumerate(checked_entry(description, "templates", list[dict])):
        name = checked_entry(entry, "name", str)
        categories = checked_entry(entry, "categories", tuple[str, ...])
        require(len(set(categories)) == len(categories), f"{name} has a category twice")
        weights = checked_array(arrays, f"weights_{index}", float, (len(categories), num_tags))
        typical = checked_array(arrays, f"typical_{index}", float, (num_tags,))
        templates.append(TemplateWeights(name, code_of(entry), categories, weights, typical))
    require(
        f"weights_{len(templates)}" not in arrays
        and (templates or "log_normalizers" not in arrays),
        "it has weights for a template or a network that it does not list",
    )
    if not templates:
        return None
    return WordFeatures(
        tuple(templates), checked_array(arrays, "log_normalizers", float, (num_tags,))
    )


def _built_in_template(entry: dict[str, Any]) -> Template | None:
    if not checked_entry(entry, "built_in", bool):
        return None
    require(entry["name"] in _BUILT_IN_TEMPLATES, f"no built-in template is named {entry['name']}")
    return _BUILT_IN_TEMPLATES[entry["name"]]


def _built_in_weights(
    weights: dict[str, NDArray], corpus: Corpus, num_tags: int
) -> dict[str, NDArray]:
    """Check a built-in network's weights, by shapes that are repeated here to spare torch."""
    characters = len(corpus.alphabet) + 2
    if "parts.weight" in weights:  # a SpellingNetwork
        width = checked_array(weights, "scores.weight", float, (num_tags, None)).shape[1]
        words = int((corpus.frequencies >= FREQUENT).sum()) + 1
        parts = (FIRST_LETTERS + LAST_LETTERS) * characters + NUM_PATTERNS + words
        shapes = {
            "parts.weight": (parts, width),
            "scores.weight": (num_tags, width),
            "scores.bias": (num_tags,),
        }
    else:
        width = len(checked_array(weights, "scores.1.bias", float, (None,)))
        shapes = {
            "letters.weight": (10 * characters, width),
            "scores.1.weight": (width, width),
            "scores.1.bias": (width,),
            "scores.3.weight": (num_tags, width),
            "scores.3.bias": (num_tags,),
        }
    require(len({array.dtype for array in weights.values()}) == 1, "its weights differ in type")
    return {
        name: checked_array(weights, name, float, shape, -_LARGEST_WEIGHT, _LARGEST_WEIGHT)
        for name, shape in shapes.items()
    }


def _built_in_scores(
    corpus: Corpus, weights: Mapping[str, NDArray], words: Sequence[str]
) -> NDArray:
    from ppl_pos.pyro.networks import word_scores

    return word_scores(None, corpus, weights, words)
