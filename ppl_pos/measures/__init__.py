"""The modelling language: random measures, and the distributions that draw from them."""

from ppl_pos.measures.context import CHAR, TAG
from ppl_pos.measures.distributions import Emission, TagSequence, WordTags
from ppl_pos.measures.hidden_markov import HiddenMarkov
from ppl_pos.measures.hierarchy import spelled_by, uniform_chars, uniform_tags, uniform_words
from ppl_pos.measures.library import dist, sample
from ppl_pos.measures.multinomials import log_linear
from ppl_pos.measures.priors import pitman_yor

__all__ = [
    "CHAR",
    "TAG",
    "Emission",
    "HiddenMarkov",
    "TagSequence",
    "WordTags",
    "dist",
    "log_linear",
    "pitman_yor",
    "sample",
    "spelled_by",
    "uniform_chars",
    "uniform_tags",
    "uniform_words",
]
