"""Words as a network reads them: rows of character ids."""

from collections.abc import Sequence

import numpy as np
import torch

PADDING, UNSEEN, FIRST_CHARACTER = range(3)
LONGEST = 16  # a longer word loses its middle


def character_ids(words: Sequence[str], alphabet: Sequence[str]) -> torch.Tensor:
    """Return [words, LONGEST] the ids of each word's characters, padded on the right."""
    ids = {character: index for index, character in enumerate(alphabet, FIRST_CHARACTER)}
    rows = np.full((len(words), LONGEST), PADDING)
    for row, word in zip(rows, words, strict=True):
        kept = word if len(word) <= LONGEST else word[: LONGEST // 2] + word[-LONGEST // 2 :]
        row[: len(kept)] = [ids.get(character, UNSEEN) for character in kept]
    return torch.from_numpy(rows)


def last_characters(characters: torch.Tensor, count: int) -> torch.Tensor:
    """Return [words, count] each word's ids from its end backwards, and then padding."""
    places = (
        characters.count_nonzero(1)[:, None] - 1 - torch.arange(count, device=characters.device)
    )
    return characters.gather(1, places.clamp(min=0)) * (places >= 0)
