"""A division of the tokens into blocks that move together, with what each brings along."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ppl_pos.inference.collapsed.core.chain import Blocks
from ppl_pos.inference.collapsed.core.emissions import EVENT
from ppl_pos.inference.collapsed.events import Menu, starts_and_order
from ppl_pos.inference.collapsed.structure import Structure
from ppl_pos.runtime.arrays import Indices, counting, gather, is_gathered


def word_blocks(structure: Structure) -> Indices:
    """[tokens] the smallest blocks that hold all tokens of a word, and all tokens of a unit."""
    words, ties = structure.corpus.words, structure.ties
    if ties is None:
        return words
    each, units = words, ties
    if structure.unit_of_word is not None:
        each, units = counting(len(structure.unit_of_word)), structure.unit_of_word
    num_words = len(structure.corpus.vocabulary)
    shape = (num_words + len(structure.first_tokens),) * 2
    links = sparse.coo_array((np.ones(len(each), bool), (each, num_words + units)), shape)
    blocks = connected_components(links, directed=False)[1].astype(np.int32)
    return ties if is_gathered(ties, blocks, words) else gather(blocks, words)


class Partition:
    def __init__(
        self, block_of_token: Indices, positions: Indices, menus: Sequence[Menu], stable: bool
    ) -> None:
        """positions: [tokens]. stable: whether no other partition ever divides its blocks."""
        self.block_of_token, count = block_of_token, int(block_of_token.max()) + 1
        token_starts, tokens = starts_and_order([block_of_token], count)
        self.sizes, self.first_tokens = np.diff(token_starts), tokens[token_starts[:-1]]

        lists = [own for menu in menus for own in menu.listed(positions, block_of_token, stable)]
        event_starts, order = starts_and_order([own.blocks for own in lists], count)
        slots = np.empty_like(order)
        slots[order] = np.arange(len(order))
        events, first = np.empty(len(order), EVENT), 0
        self._chosen = []
        for blocks, own, choosers in lists:
            own_slots, first = slots[first : first + len(blocks)], first + len(blocks)
            events[own_slots] = own if choosers is None else own[:, 0]
            if choosers is not None:
                self._chosen.append((own_slots, own, choosers))

        moving = [menu.moving_dishes(block_of_token) for menu in menus]
        moving_starts, order = starts_and_order([blocks for _, blocks in moving], count)
        dishes = np.concatenate([np.empty(0, np.int32), *(dishes for dishes, _ in moving)])[order]
        starts = np.column_stack([token_starts, event_starts, moving_starts])
        self._blocks = Blocks(starts, gather(positions, tokens), events, dishes)
        self.largest = int(np.diff(starts[:, :2], axis=0).max())  # in tokens or events

    def blocks(self, choices: NDArray | None = None) -> Blocks:
        """With the events that these [choosers] latent choices pick, or else the first ones."""
        if choices is None or not self._chosen:
            return self._blocks
        events = self._blocks.events.copy()
        for slots, alternatives, choosers in self._chosen:
            events[slots] = alternatives[np.arange(len(slots)), choices[choosers]]
        return self._blocks._replace(events=events)

    def total(self, values: NDArray, tokens: NDArray) -> NDArray:
        """[blocks, ...] sums of the values, each of which belongs to one of these tokens."""
        entries = (np.ones(len(tokens), values.dtype), self.block_of_token[tokens])
        shape = (len(self.sizes), len(tokens))
        return sparse.csc_array((*entries, np.arange(len(tokens) + 1)), shape) @ values

    def has_one_tag(self, tags: NDArray) -> NDArray[np.bool_]:
        """[blocks] from the [tokens] tags."""
        differs = tags != gather(tags[self.first_tokens], self.block_of_token)
        return np.bincount(self.block_of_token[differs], minlength=len(self.sizes)) == 0
