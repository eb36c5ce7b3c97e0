"""The check of a saved seating accepts all that the core makes, and no mixture of two."""

import numpy as np
import pytest
from helpers import toy_text

from ppl_pos import Corpus
from ppl_pos.inference.collapsed.core.histograms import END
from ppl_pos.inference.collapsed.sampler import Sampler
from ppl_pos.inference.collapsed.schedule import Moves, Plan
from ppl_pos.inference.collapsed.seating import Seating, empty_seating
from ppl_pos.inference.collapsed.structure import Level, Observation, Spelling, Structure
from ppl_pos.inference.collapsed.verifying import verify_seating
from ppl_pos.measures.context import CHAR, TAG

CORPUS = Corpus.from_sentences(toy_text(40)[0])


def levels(name, *givens, dirichlet=False):
    last = len(givens) - 1
    return tuple(Level(f"{name}{i}", g, dirichlet and i == last) for i, g in enumerate(givens))


OWN = (TAG[0],)
TOKENS = np.arange(len(CORPUS.words), dtype=np.int32)
LENGTH = Observation("length", levels("length", OWN, ()), TOKENS, CORPUS.map(len).words, 8)
TRIGRAMS = levels("tag", (TAG[-2], TAG[-1]), (TAG[-1],), ())
PROGRAMS = {
    "dirichlet": (
        levels("tag", (TAG[-1],), dirichlet=True),
        levels("word", OWN, dirichlet=True),
        (),
    ),
    "spelled": (TRIGRAMS, levels("word", OWN, OWN), levels("char", (CHAR[-1], TAG[0]), ())),
    "shared": (levels("tag", (TAG[-3],), ()), levels("word", OWN, ()), levels("char", (CHAR[-1],))),
}


def seatings(program, moves, num_tags=5):
    features = (LENGTH,) * (program != "dirichlet")
    transitions, emissions, characters = PROGRAMS[program]
    spelling = Spelling(characters, program == "shared", CORPUS.vocabulary) if characters else None
    words = Observation("words", emissions, TOKENS, CORPUS.words, len(CORPUS.vocabulary), spelling)
    structure = Structure(CORPUS, num_tags, transitions, words, features)
    sampler = Sampler(structure, moves)
    pairs = np.array([[0.0 if level.dirichlet else 0.4, 2.0] for level in structure.levels])
    seating = empty_seating(sampler.layout)
    sampler.start(seating, CORPUS.words % num_tags, pairs, 0)
    for sweep in range(6):
        sampler.sweep(seating, pairs, sweep, Plan(sweep, 0, sweep % 3 == 1))
        yield sampler.layout, Seating(*map(np.copy, seating))


@pytest.mark.parametrize("program", PROGRAMS)
@pytest.mark.parametrize("moves", [Moves(True), Moves(False, type_sweeps=2)], ids=["type", "token"])
def test_a_seating_passes_and_not_with_the_tags_of_another(program, moves):
    made = list(seatings(program, moves))
    for layout, seating in made:
        verify_seating(layout, seating, moves_words=False)
    with pytest.raises(ValueError, match=r"linked wrongly|not those of its tags"):
        other = np.where(seating.tags < 5, (seating.tags + 1) % 5, 5).astype(np.int16)
        verify_seating(layout, seating._replace(tags=other), moves_words=False)


def test_a_loop_of_free_bins_is_refused():
    """Each bin still has one link to it, but the core would run out of bins."""
    *_, (layout, seating) = seatings("spelled", Moves(True))
    links = seating.bins[:, 2]
    first = links[END]
    links[END], links[first] = links[first], first
    with pytest.raises(ValueError, match="table sizes"):
        verify_seating(layout, seating, moves_words=True)
