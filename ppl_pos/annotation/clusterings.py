"""The clusterings that the tagger's features come from: the run's chains, and finer ones."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ppl_pos.analysis.relabelling import Chains
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.type_tags import most_common_tags
from ppl_pos.runs.learned.features import WordClusterings
from ppl_pos.runs.learned.files import (
    checked_classes,
    digest_of_text,
    read_header_and_arrays,
    write_arrays,
)
from ppl_pos.runtime.console import announce
from ppl_pos.runtime.threads import cores, in_threads

SEARCHED = "clusterings.npz"

_MOST_CHAINS = 4
_FEWEST_CLASSES, _MOST_CLASSES = 16, 160
_FEWEST_SEARCHES, _MOST_SEARCHES = 6, 16
_EFFORT = 400_000_000  # of all searches together, in the units of `CountedText.effort`


def clusterings_of(folder: Path, corpus: Corpus, chains: Chains, progress: bool) -> WordClusterings:
    """Return each word's class in the run's chains and in the finer searches.

    The searches depend on the text alone, so they are kept in the folder.
    """
    order = np.roll(np.arange(len(chains.classes)), -chains.chosen)[:_MOST_CHAINS]
    rng = np.random.default_rng(0)
    by_word = np.array([most_common_tags(corpus.words, chains.classes[c], rng) for c in order])
    header = {"text": digest_of_text(corpus)}
    with suppress(OSError, ValueError, RecursionError):  # what is missing or damaged is made anew
        saved, arrays = read_header_and_arrays(folder / SEARCHED)
        if saved == header:
            return WordClusterings(by_word, checked_classes(arrays, "searched", corpus))
    announce("Clustering the words more finely, once for this text", progress)
    searched = _search(corpus)
    write_arrays(folder / SEARCHED, header, {"searched": searched})
    return WordClusterings(by_word, searched)


def _search(corpus: Corpus) -> NDArray[np.int32]:
    """Return [searches, words] clusterings of several sizes, under `pyp_shape_hmm`."""
    from ppl_pos.inference.collapsed.programs.numpyro_program import (
        Program,  # these need JAX, which is slow to load
    )
    from ppl_pos.inference.collapsed.search.clustering import CountedText
    from ppl_pos.inference.starts.merging import merged_down
    from ppl_pos.models import pyp_shape_hmm

    text = CountedText.of(Program(pyp_shape_hmm, (corpus, 2), {}).structure)
    most = int(np.clip(len(corpus.vocabulary) // 3, 1, _MOST_CLASSES))
    count = int(np.clip(_EFFORT / text.effort(most), _FEWEST_SEARCHES, _MOST_SEARCHES))
    sizes = np.geomspace(min(_FEWEST_CLASSES, most), most, count).round().astype(int).tolist()

    def search(number: int, check_cancelled: Callable[[], None]) -> NDArray:
        rng = np.random.default_rng(number)
        return merged_down(text, sizes[number], rng, check_cancelled).tags

    return np.array(in_threads(count, search, cores()), np.int32)
