"""Counts, tables and back-off customers stay consistent after any moves and undos."""

from collections import Counter
from functools import partial

import numba
import numpy as np
import pytest
from helpers import ROOT
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from ppl_pos import Corpus
from ppl_pos import measures as m
from ppl_pos.catalogue import find_model
from ppl_pos.inference.collapsed.core.chain import assign, block_of, seat_block, unseat_block
from ppl_pos.inference.collapsed.core.customers import find_ngrams
from ppl_pos.inference.collapsed.core.franchise import DISH, commit, roll_back
from ppl_pos.inference.collapsed.core.histograms import BIN
from ppl_pos.inference.collapsed.core.moves import refresh_proposal_counts, resample_blocks
from ppl_pos.inference.collapsed.dense.verifying import verify_seating
from ppl_pos.inference.collapsed.hashed import verifying as hashed
from ppl_pos.inference.collapsed.programs.numpyro_program import Program
from ppl_pos.inference.collapsed.samplers import sampler_of
from ppl_pos.inference.collapsed.schedule import KernelConfig, SweepInfo
from ppl_pos.inference.collapsed.seating import empty_seating, records, update_tallies
from ppl_pos.measures.context import CHAR, MARK, OUTCOME, TAG, neighbours


def in_many_contexts(corpus, num_tags):
    """Its ties cut across the words."""
    places, fixed = corpus.covariate("position"), {"discount": 0.5, "concentration": 1.0}
    prior = m.pitman_yor("prior", m.uniform_tags(num_tags), **fixed)
    tags = m.sample("place_tags", m.WordTags(prior, places))[places.words]
    word = m.spelled_by(m.pitman_yor("char", m.uniform_chars(corpus), [TAG[0]], **fixed))
    given = [TAG[0], corpus.shift(1), TAG[-1]]
    for size in (1, 2, 3):
        word = m.pitman_yor(f"word{size}", word, given[:size], **fixed)
    m.sample("words", m.Emission(word, tags), obs=corpus.words)
    after = m.pitman_yor("after", m.uniform_words(places), [TAG[-1]], **fixed)
    m.sample("places", m.Emission(after, tags), obs=places.words)


MODELS = ["pyp-hmm-lm", "dp-hmm", "dirichlet-hmm"] + [
    str(ROOT / "models" / f"{name}.py")
    for name in ("suffix_spelling", "word_features", "shared_lexicon", "tied_fourgram")
]
WIDER = ["lexicon_hmm", "multinomial_mixture", "open_and_closed"]
MODELS += [str(ROOT / "models" / f"{name}.py") for name in WIDER]
HASHED = "previous_tag nested_states hmm_lda sticky_hdp_hmm prefix_stem_suffix ambiguity_classes"
HASHED = [in_many_contexts, *(str(ROOT / "models" / f"{name}.py") for name in HASHED.split())]
words = st.text("abé", min_size=1, max_size=3)
texts = st.lists(st.lists(words, min_size=1, max_size=8), min_size=1, max_size=6)


@pytest.fixture(autouse=True)
def skip_compiling_the_prior(monkeypatch):
    monkeypatch.setattr(Program, "_check_start", lambda self: None)


class State:
    def __init__(self, model, sentences, num_tags, config, seed):
        self.rng, self.corpus = np.random.default_rng(seed), Corpus.from_sentences(sentences)
        program = Program(find_model(model).load(), (self.corpus, num_tags), {})
        self.structure, self.sampler = (
            program.structure,
            sampler_of(program.structure, config, program.latent),
        )
        self.seating = empty_seating(self.sampler.layout)
        self.hyperparameters = np.array(
            [
                [0.0, 0.5]
                if level.is_component
                else [
                    0.0 if level.dirichlet else self.rng.uniform(0, 0.95),
                    self.rng.lognormal(1, 2),
                ]
                for level in program.latent.levels
                for _ in range(level.num_hyper_groups)
            ]
        )
        tags = self.rng.integers(num_tags, size=len(self.corpus.words))
        self.sampler.start(self.seating, tags, self.hyperparameters, seed)
        self.chain = self.sampler.chain(self.seating, self.hyperparameters, seed + 1)

    def histograms(self):
        """The table sizes of each dish that has customers."""
        dishes, bins = records(self.seating.dishes, DISH), records(self.seating.bins, BIN)
        result, used = {}, []
        for index in np.flatnonzero(dishes["customers"] | dishes["tables"] | dishes["first_bin"]):
            dish, sizes, link = dishes[index], [], dishes["first_bin"][index]
            while link:
                assert bins["size"][link] > 1 and bins["tables"][link] > 0
                assert not sizes or bins["size"][link] < sizes[-1]
                sizes += [int(bins["size"][link])] * bins["tables"][link]
                used.append(link)
                link = bins["next"][link]
            if dish["tables"] == 1:
                assert not sizes
                sizes = [dish["customers"]]
            sizes += [1] * (dish["tables"] - len(sizes))
            assert (sum(sizes), len(sizes)) == (dish["customers"], dish["tables"]) and min(
                sizes
            ) > 0
            result[index] = (dish["restaurant"], sizes)
        link = bins["next"][0]
        while link:
            used.append(link)
            link = bins["next"][link]
        assert sorted(used) == list(range(1, len(bins))), "a bin is lost or shared"
        return result

    def check(self):
        self.histograms()
        layout, structure = self.sampler.layout, self.structure
        verify = hashed.verify_seating if layout.has_keys else verify_seating
        verify(layout, self.seating._replace(tallies=self.tallies()), False)
        if structure.left_out:  # the rest knows only hidden Markov models
            return
        tags = self.sampler.token_tags(self.seating)
        previous = np.append(tags, MARK)[neighbours(self.corpus.lengths, -1)]
        self.check_chain(structure.transitions, self.ngrams(tags.tolist()))
        for own in structure.observations:
            columns = {TAG[0]: tags, TAG[-1]: previous}
            columns = {part: column[own.tokens] for part, column in columns.items()} | own.contexts
            columns[OUTCOME] = columns[TAG[0]] if own.values is None else own.values
            events = [
                dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
            ]
            tables = self.check_chain(own.levels, events)
            if own.spelling:
                self.check_chain(own.spelling.levels, self.letters(tables, own.spelling))

    def tallies(self):
        tallied = self.seating._replace(tallies=self.seating.tallies.copy())
        update_tallies(self.sampler.layout, tallied)
        return tallied.tallies

    def check_chain(self, levels, events):
        """Each level's customers are the tables of the one above. Returns the last one's tables."""
        for level in levels:
            counts = self.sampler.counts(self.seating)[self.structure.levels.index(level)]
            parts = (*level.given, OUTCOME)
            keys = list(zip(*(counts.keys[part].tolist() for part in parts), strict=True))
            expected = Counter(tuple(event[part] for part in parts) for event in events)
            assert dict(zip(keys, counts.customers.tolist(), strict=True)) == expected
            events = [
                dict(zip(parts, key, strict=True))
                for key, tables in zip(keys, counts.tables, strict=True)
                for _ in range(tables)
            ]
        return events

    def ngrams(self, tags):
        events, edge = [], self.structure.num_tags
        for sentence in np.split(tags, np.cumsum(self.corpus.lengths)[:-1]):
            padded = [edge] * 3 + sentence.tolist() + [edge]
            for i in range(3, len(padded)):
                events.append({OUTCOME: padded[i]} | {TAG[-n]: padded[i - n] for n in (1, 2, 3)})
        return events

    def letters(self, tables, spelling):
        events = []
        for table in tables:
            word = spelling.vocabulary[table[OUTCOME]]
            padded = [MARK, MARK, *map(ord, word[::-1] if spelling.reverse else word), MARK]
            for c2, c1, letter in zip(padded, padded[1:], padded[2:], strict=False):
                events.append(table | {CHAR[-2]: c2, CHAR[-1]: c1, OUTCOME: letter})
        return events


@numba.njit
def move(chain, blocks, number, tag, undo):
    block = block_of(blocks, number)
    old = chain.tags[block.tokens[0]]
    ngrams = chain.ngrams[: find_ngrams(chain.stream, chain.tags, block.tokens, chain.ngrams)]
    unseat_block(chain, None, block, ngrams)
    assign(chain, block, tag)
    seat_block(chain, None, block, ngrams)
    if undo:
        roll_back(chain.franchise)
        assign(chain, block, old)
    commit(chain.franchise)


any_state = partial(
    given,
    model=st.sampled_from(MODELS),
    sentences=st.builds(lambda text, copies: text * copies, texts, st.sampled_from([1, 12])),
    num_tags=st.integers(1, 4),
    tied=st.booleans(),
    seed=st.integers(0, 2**31),
)
seeded = settings(
    max_examples=60, derandomize=True, deadline=None, database=None, phases=[Phase.generate]
)


@seeded
@any_state(
    model=st.sampled_from(MODELS + HASHED),
    num_tags=st.sampled_from([1, 2, 4, 11]),
    approximate=st.booleans(),
)
def test_sweeps_keep_the_books(model, sentences, num_tags, tied, seed, approximate):
    config = KernelConfig(tied, 0 if tied else 2 * (seed % 2), anneal=True, approximate=approximate)
    state = State(model, sentences, num_tags, config, seed)
    state.check()
    for number in range(4):
        info = SweepInfo(number, 3, number % 2 == 1)
        state.sampler.sweep(state.seating, state.hyperparameters, seed + number, info)
        state.check()


@seeded
@any_state()
@pytest.mark.matrix
def test_an_undo_restores_the_very_same_seating(model, sentences, num_tags, tied, seed):
    state = State(model, sentences, num_tags, KernelConfig(tied), seed)
    blocks = state.sampler.layout.finest.blocks
    for undo in state.rng.random(8) < 0.5:
        before = state.histograms(), state.seating.tags.tolist()
        block, tag = state.rng.integers(len(blocks.starts) - 1), state.rng.integers(num_tags)
        move(state.chain, blocks, block, tag, undo)
        state.check()
        if undo:
            assert (state.histograms(), state.seating.tags.tolist()) == before


@seeded
@any_state()
@pytest.mark.matrix
def test_the_proposal_never_reads_a_stale_count(model, sentences, num_tags, tied, seed):
    state = State(model, sentences, num_tags, KernelConfig(tied), seed)
    blocks = state.sampler.layout.finest.blocks
    used, fresh = (state.sampler.scorer(state.sampler.layout.finest, 0.0) for _ in range(2))
    refresh_proposal_counts(state.chain, used)
    resample_blocks(state.chain, used, blocks, np.tile(np.arange(len(blocks.starts) - 1), 3), False)
    refresh_proposal_counts(state.chain, fresh)
    for kept, rebuilt in zip(used.counts, fresh.counts, strict=True):
        assert np.array_equal(kept, rebuilt)
    assert not used.group_of_row.any() and not used.arrivals.any()
