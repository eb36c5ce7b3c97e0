"""The harmonic start of Klein and Manning (2004): a near head is likelier than a far one."""

import numpy as np
from numpy.typing import NDArray

from ppl_pos.grammar.trees import GO_ON, STOP


def harmonic_counts(tags: NDArray, lengths: NDArray, num_tags: int) -> tuple[NDArray, ...]:
    """Return the expected counts of the harmonic start (Klein and Manning 2004), as flat tables.

    Each word chooses a head in proportion to 1 / distance, or the root with probability 1 / n.
    """
    root, attach = np.zeros(num_tags), np.zeros((num_tags, 2, num_tags))
    stop, starts = np.zeros((num_tags, 2, 2, 2)), np.cumsum(lengths) - lengths
    for n in np.unique(lengths):
        words = tags[starts[lengths == n, None] + np.arange(n)]  # [sentences, n]
        offsets = np.arange(n) - np.arange(n)[:, None]  # [head, dependent]
        arcs = (offsets != 0) / np.maximum(abs(offsets), 1)
        arcs *= (n - 1) / n / np.maximum(arcs.sum(axis=0), 1)
        np.add.at(root, words, 1 / n)
        for side, side_arcs in enumerate((arcs * (offsets < 0), arcs * (offsets > 0))):
            np.add.at(attach[:, side], (words[:, :, None], words[:, None, :]), side_arcs)
            some = 1 - (1 - side_arcs).prod(axis=1)  # [head] p(it has a dependent on this side)
            choices = {(1, STOP): 1 - some, (1, GO_ON): some, (0, STOP): some}
            choices[0, GO_ON] = np.maximum(side_arcs.sum(axis=1) - some, 0)
            for (adjacent, choice), counts in choices.items():
                np.add.at(stop[:, side, adjacent, choice], words, np.tile(counts, (len(words), 1)))
    return root, attach.ravel(), stop.ravel()
