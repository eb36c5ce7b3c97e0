"""The modelling language: random measures, and the distributions that draw from them."""

from typing import TYPE_CHECKING

from ppl_pos.runtime.lazy import on_first_use

if TYPE_CHECKING:
    from ppl_pos.measures.context import CHAR, TAG
    from ppl_pos.measures.distributions import Emission, TagSequence, WordTags
    from ppl_pos.measures.hidden_markov import HiddenMarkov
    from ppl_pos.measures.hierarchy import spelled_by, uniform_chars, uniform_tags, uniform_words
    from ppl_pos.measures.library import dist, sample
    from ppl_pos.measures.multinomials import log_linear
    from ppl_pos.measures.priors import mixture, pitman_yor

__all__ = [
    "CHAR",
    "TAG",
    "Emission",
    "HiddenMarkov",
    "TagSequence",
    "WordTags",
    "dist",
    "log_linear",
    "mixture",
    "pitman_yor",
    "sample",
    "spelled_by",
    "uniform_chars",
    "uniform_tags",
    "uniform_words",
]

_MODULES = {
    "CHAR": "context",
    "Emission": "distributions",
    "HiddenMarkov": "hidden_markov",
    "TAG": "context",
    "TagSequence": "distributions",
    "WordTags": "distributions",
    "dist": "library",
    "log_linear": "multinomials",
    "mixture": "priors",
    "pitman_yor": "priors",
    "sample": "library",
    "spelled_by": "hierarchy",
    "uniform_chars": "hierarchy",
    "uniform_tags": "hierarchy",
    "uniform_words": "hierarchy",
}
__getattr__, __dir__ = on_first_use(__name__, _MODULES)
