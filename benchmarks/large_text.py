"""A text of any length, made from a tagged corpus, whose vocabulary grows as real text's does.

The corpus's sentences are repeated. Frequent words stay in place, and every other token is drawn
anew among the words of its tag, by Zipf's law. Past the corpus's own words, the ranks go on with
respelled ones. A tail of r**(-1 / b) gives Heaps' law, V ~ N**b, and new bigrams keep coming too.
"""

import argparse
from collections import Counter, defaultdict
from itertools import chain
from pathlib import Path

import numpy as np

import ppl_pos

HEAPS = 0.6  # b
FREQUENT = 100  # tokens
_OFFSET = 0.035  # of Zipf's ranks, as a share of a tag's words
_LETTERS = "etaoinsrhldcumfpgwyb"


def respelled(words: list[str], rank: int) -> str:
    """The same first letter and ending, with the number of the round spelled out between them."""
    round_, word = divmod(rank, len(words))
    inserted = ""
    while round_:
        round_, digit = divmod(round_ - 1, len(_LETTERS))
        inserted += _LETTERS[digit]
    return words[word][0] + inserted + words[word][1:]


def write_large_text(corpus: Path, copies: int, destination: Path) -> None:
    text, rng = ppl_pos.read(corpus), np.random.default_rng(0)
    tokens = np.array([*chain.from_iterable(text.sentences)], object)
    counts, places = Counter(tokens), defaultdict(list)
    for place, tag in enumerate(chain.from_iterable(text.gold["upos"])):
        if counts[tokens[place]] < FREQUENT:
            places[tag].append(place)
    words = {tag: [w for w, _ in Counter(tokens[at]).most_common()] for tag, at in places.items()}
    ends = np.cumsum([len(sentence) for sentence in text.sentences])
    with destination.open("w", encoding="utf-8") as file:
        for _ in range(copies):
            for tag, at in places.items():
                ranks = _OFFSET * len(words[tag]) * rng.pareto(1 / HEAPS - 1, len(at))
                tokens[at] = [respelled(words[tag], int(rank)) for rank in ranks.tolist()]
            file.writelines(" ".join(part) + "\n" for part in np.split(tokens, ends[:-1]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("copies", type=int)
    parser.add_argument("destination", type=Path)
    write_large_text(**vars(parser.parse_args()))
