"""A site's function of the word on disk. Only built-in ones are saved, and by name."""

from typing import Any

from ppl_pos import features
from ppl_pos.corpus.word_functions import WordFunction, composed, steps_of
from ppl_pos.models.pyp_ending_hmm import ending_of, pattern_of, unit_of
from ppl_pos.models.pyp_shape_hmm import shape_of
from ppl_pos.runtime.checks import checked_entry, require

_BUILT_IN: dict[str, WordFunction] = {name: getattr(features, name) for name in features.__all__}
_BUILT_IN |= {own.__name__: own for own in (shape_of, unit_of, pattern_of, ending_of)}
_BUILT_IN["word"] = str


def describe_function(function: WordFunction | None) -> str | list[str] | None:
    """A name, or the names of several that apply in turn. None if any is the user's own."""
    names = [
        next((name for name, known in _BUILT_IN.items() if known is step), "")
        for step in (steps_of(function) if function else ())
    ]
    return None if not names or not all(names) else names if len(names) > 1 else names[0]


def read_function(description: Any) -> WordFunction | None:
    """description: that of the site."""
    names = checked_entry(description, "function", str | list[str] | None)
    if names is None:
        return None
    require(names, "a function has no name")
    steps = []
    for name in [names] if isinstance(names, str) else names:
        require(name in _BUILT_IN, f"no built-in function is named {name}")
        steps.append(_BUILT_IN[name])
    return composed(*steps)
