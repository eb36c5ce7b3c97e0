"""The check of a saved seating accepts all that the core makes, and no mixture of two."""

import numpy as np
import pytest
from helpers import toy_text

from ppl_pos import Corpus
from ppl_pos import measures as m
from ppl_pos.inference.collapsed.core.histograms import END
from ppl_pos.inference.collapsed.dense.sampler import DenseSampler
from ppl_pos.inference.collapsed.dense.verifying import verify_seating
from ppl_pos.inference.collapsed.hashed import verifying as hashed
from ppl_pos.inference.collapsed.programs.numpyro_program import Program
from ppl_pos.inference.collapsed.samplers import sampler_of
from ppl_pos.inference.collapsed.schedule import KernelConfig, SweepInfo
from ppl_pos.inference.collapsed.seating import Seating, empty_seating
from ppl_pos.inference.collapsed.structure import Level, Observation, SpellingModel, Structure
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


def seatings(program, config, num_tags=5):
    features = (LENGTH,) * (program != "dirichlet")
    transitions, emissions, characters = PROGRAMS[program]
    spelling = (
        SpellingModel(characters, program == "shared", CORPUS.vocabulary) if characters else None
    )
    words = Observation("words", emissions, TOKENS, CORPUS.words, len(CORPUS.vocabulary), spelling)
    structure = Structure(CORPUS, num_tags, transitions, words, features)
    sampler = DenseSampler(structure, config)
    pairs = np.array([[0.0 if level.dirichlet else 0.4, 2.0] for level in structure.levels])
    seating = empty_seating(sampler.layout)
    sampler.start(seating, CORPUS.words % num_tags, pairs, 0)
    for sweep in range(6):
        sampler.sweep(seating, pairs, sweep, SweepInfo(sweep, 0, sweep % 3 == 1))
        yield sampler.layout, Seating(*map(np.copy, seating[:-1]))


@pytest.mark.parametrize("program", PROGRAMS)
@pytest.mark.parametrize(
    "config", [KernelConfig(True), KernelConfig(False, type_sweeps=2)], ids=["type", "token"]
)
def test_a_seating_passes_and_not_with_the_tags_of_another(program, config):
    made = list(seatings(program, config))
    for layout, seating in made:
        verify_seating(layout, seating, moves_words=False)
    with pytest.raises(ValueError, match=r"linked wrongly|not those of its tags"):
        other = np.where(seating.tags < 5, (seating.tags + 1) % 5, 5).astype(np.int16)
        verify_seating(layout, seating._replace(tags=other), moves_words=False)


def test_a_loop_of_free_bins_is_refused():
    """Each bin still has one link to it, but the core would run out of bins."""
    *_, (layout, seating) = seatings("spelled", KernelConfig(True))
    links = seating.bins[:, 2]
    first = links[END]
    links[END], links[first] = links[first], first
    with pytest.raises(ValueError, match="table sizes"):
        verify_seating(layout, seating, moves_words=True)


def test_a_hashed_seating_passes_and_no_small_change_to_it():
    corpus, rng = Corpus.from_sentences(toy_text(6)[0]), np.random.default_rng(0)

    def model():
        sticky = m.mixture("sticky", [m.pitman_yor("shared", m.uniform_tags(3)), TAG[-1]])
        bigram = m.pitman_yor("bigram", sticky, [TAG[-1], corpus.shift(-1)])
        char = m.pitman_yor("char", m.uniform_chars(corpus), [TAG[0] // 2, CHAR[-1]])
        emission = m.pitman_yor("emission", m.spelled_by(char), [TAG[0]])
        tags = m.sample("tags", m.TagSequence(bigram, corpus.lengths))
        m.sample("words", m.Emission(emission, tags), obs=corpus.words)

    program = Program(model, (), {})
    sampler, pairs = (
        sampler_of(program.structure, KernelConfig(False), program.latent),
        program.first_hyperparameters,
    )
    sampler.start(seating := empty_seating(sampler.layout), corpus.words % 3, pairs, 0)
    sampler.sweep(seating, pairs, 0, SweepInfo(1, 0, True))
    hashed.verify_seating(sampler.layout, seating, moves_words=False)
    served = np.flatnonzero(seating.dishes[:, 0])
    for dish in rng.choice(served, 60):
        for name, place in (("keys", (dish, 0)), ("dishes", (dish, dish % 2)), ("tags", dish % 20)):
            changed = Seating(*map(np.copy, seating))
            getattr(changed, name)[place] ^= 1
            with pytest.raises(ValueError):
                hashed.verify_seating(sampler.layout, changed, moves_words=False)
