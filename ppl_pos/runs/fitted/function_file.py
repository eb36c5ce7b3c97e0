"""A site's function of the word on disk. A built-in one is saved by name, and a list whole."""

import json
from typing import Any

import numpy as np

from ppl_pos import features
from ppl_pos.corpus.word_functions import (
    Listed,
    WordFunction,
    composed,
    ending_of,
    pattern_of,
    shape_of,
    steps_of,
    unit_of,
)
from ppl_pos.runtime.checks import checked_array, checked_entry, require

_BUILT_IN_FUNCTIONS: dict[str, WordFunction] = {
    name: getattr(features, name) for name in features.__all__
}
_BUILT_IN_FUNCTIONS |= {f.__name__: f for f in (shape_of, unit_of, pattern_of, ending_of)}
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
