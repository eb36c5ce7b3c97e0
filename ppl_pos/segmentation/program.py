"""The unigram model of Liang and Klein (2009), with log-linear words."""

from functools import partial

import numpyro

from ppl_pos.measures import log_linear
from ppl_pos.measures.summed import Summed
from ppl_pos.segmentation.segments import expect_segments
from ppl_pos.segmentation.utterances import Utterances
from ppl_pos.tasks.choices import Choices


def unigram_segmenter(text: Utterances, choices: Choices) -> None:
    word = log_linear("word", text.segments, **choices.arguments())
    stop = log_linear("stop", ["go on", "stop"], **choices.without_features())

    numpyro.sample(
        "text", Summed(partial(expect_segments, text.lengths), word, stop), obs=text.spans
    )
