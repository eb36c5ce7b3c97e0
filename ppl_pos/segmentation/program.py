"""The unigram model of Liang and Klein (2009), with log-linear words.

A fit evaluates it by `SegmentObjective`, which tests hold to the same density and gradient.
"""

from functools import partial

import numpyro

from ppl_pos.measures import log_linear
from ppl_pos.measures.hidden_markov import Marginalized
from ppl_pos.segmentation.forward_backward import expect_segments
from ppl_pos.segmentation.utterances import Utterances
from ppl_pos.tasks.choices import Choices

STOP = ("go on", "stop")


def unigram_segmenter(text: Utterances, choices: Choices) -> None:
    """Generate each utterance as independent words, with its segmentation summed out."""
    word = log_linear("word", text.segments, **choices.arguments())
    stop = log_linear("stop", STOP, **choices.without_features())

    numpyro.sample(
        "text", Marginalized(partial(expect_segments, text.lengths), word, stop), obs=text.spans
    )
