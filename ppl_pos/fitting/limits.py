"""Refusing, before any work is done, a fit that this machine could not finish."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import psutil

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.errors import InputError

if TYPE_CHECKING:
    from ppl_pos.inference.collapsed.structure import Structure

LONGEST_WORD = 100_000  # characters
MOST_TAGS = 32_766  # with the boundary, they are stored in 16 bits

_BYTES_TO_RUN = 0.5e9  # the libraries, and compiling
_BYTES_A_DISH = (
    60  # in a chain: its counts, its three cells in the mirror, and bins; once more shared
)
_COPIES_OF_EMISSIONS = {
    "baum-welch": 8,
    "ngram-hmm": 8,
    "anchor": 8,
    "anchor-features": 8,
    "brown": 0,
    "exchange": 1,
}
_COPIES_OF_WEIGHTS = 60  # L-BFGS alone keeps 25


def check_words(corpus: Corpus) -> None:
    longest = max(corpus.vocabulary, key=len)
    if len(longest) > LONGEST_WORD:
        token = np.argmax(corpus.words == corpus._ids[longest])
        sentence = np.searchsorted(np.cumsum(corpus.lengths), token, side="right") + 1
        raise InputError(
            f"sentence {sentence} has a word of {len(longest):,} characters, which starts "
            f"{longest[:20]!r}, and the limit is {LONGEST_WORD:,}. Is the text tokenized?"
        )


def sampler_bytes(structure: "Structure", by_word: bool, chains: int) -> float:
    """chains: how many run at once. Refuses dense transitions that no machine should try."""
    from ppl_pos.inference.collapsed.numbering import MAX_DISHES

    corpus, num_tags, level = structure.corpus, structure.num_tags, structure.transitions[0]
    axes = len(level.given) + 1
    if (transitions := (num_tags + 1) ** axes) > MAX_DISHES:
        raise InputError(
            f"{num_tags} tags are too many for measure '{level.name}': it would have "
            f"{transitions:,} counts, and the limit is {MAX_DISHES:,}. Use at most "
            f"{int(MAX_DISHES ** (1 / axes) + 1e-6) - 1} tags, a shorter context (--order 2), or "
            "--model exchange"
        )
    types, tokens = len(corpus.vocabulary), len(corpus.words)
    letters = sum(map(len, corpus.vocabulary)) + types
    events = sum(
        min(letters, (len(corpus.alphabet) + 1) ** len(level.given))
        for level in structure.characters
    )
    dishes = transitions + num_tags * (events + (0 if by_word else types))
    tallies = 2 * num_tags * (types if by_word else tokens)
    return _BYTES_A_DISH * dishes * (1 + chains) + (tallies + 30 * tokens) * chains + 130 * tokens


def tables_bytes(model: str, corpus: Corpus, num_tags: int, chains: int) -> float:
    """Of an estimator, or else of a program whose tags are summed out."""
    copies = _COPIES_OF_EMISSIONS.get(model, _COPIES_OF_WEIGHTS)
    cells = copies * len(corpus.vocabulary) * num_tags + 8 * num_tags**2
    each = 100 + (100 + 10 * num_tags) * (model == "ngram-hmm")
    return chains * (8 * cells + each * corpus._num_ngrams)


def check_memory(more_bytes: float) -> float:
    """Returns the estimate for the whole process, which holds the text already."""
    needed = psutil.Process().memory_info().rss + _BYTES_TO_RUN + more_bytes
    if needed > (memory := _memory()):
        raise InputError(
            f"this fit would need about {needed / 1e9:.1f} GB of memory, and there are "
            f"{memory / 1e9:.1f} GB. Use fewer --tags or --chains, --order 2, or --model exchange"
        )
    return needed


def _memory() -> int:
    """The machine's, or a container's share of it."""
    limits = [psutil.virtual_memory().total]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)
