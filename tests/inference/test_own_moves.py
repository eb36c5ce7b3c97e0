"""A user's own moves keep the posterior, and a kernel that edits the tags is found out."""

import runpy

import jax
import numpy as np
import pytest
import urns
from brute_force import partition
from either import array, hmm, library
from helpers import GOLD_IDS, ROOT, SENTENCES
from tiny import CORPUS, TOLERANCE, distance, draws_of, posterior

import ppl_pos
from ppl_pos import InputError
from ppl_pos.analysis.metrics import score
from ppl_pos.inference import TokenGibbs, TypeGibbs
from ppl_pos.inference.collapsed.hashed.sampler import HashedSampler
from ppl_pos.inference.collapsed.schedule import KernelConfig, SweepInfo
from ppl_pos.inference.collapsed.seating import empty_seating

EXAMPLE = str(ROOT / "inference" / "swap_tags.py")
BONUS = np.array([[0.0, 1.0], [0.0, 0.0], [0.0, -1.0], [0.5, 0.0], [0.0, 0.0]])


def with_bonus(corpus, num_tags):
    library().factor("bonus", array(BONUS)[np.arange(5), hmm(corpus, num_tags)])


def any_tokens(state, rng):
    for _ in range(2):
        tokens = np.flatnonzero(rng.random(5) < 0.4)
        is_kept = state.propose(tokens, rng.integers(2, size=len(tokens))) > -rng.exponential()
        state.keep() if is_kept else state.undo()


@pytest.mark.matrix
def test_a_move_alone_keeps_the_posterior(monkeypatch):
    monkeypatch.setattr(HashedSampler, "frozen", np.ones(5, bool))
    samples = draws_of(with_bonus, "pyro", "TokenGibbs", 2000, move=any_tokens)

    def joint(j):
        return j.sequence(2) * j.words() * np.exp(BONUS[range(5), j.tags].sum())

    exact = {tags: float(x) for tags, x in posterior(joint, False).items()}
    urns.assert_follows(samples, exact, "tags")


@pytest.mark.matrix
def test_the_example_is_exact_and_can_be_resumed(tmp_path):
    samples = draws_of(hmm, "numpyro", "TokenGibbs", 4000, move=runpy.run_path(EXAMPLE)["swap"])
    exact = posterior(lambda j: j.sequence(2) * j.words(), False)
    assert distance(samples, exact, partition) < TOLERANCE
    options = {"model": "dp-hmm", "kernel": EXAMPLE, "init": "exchange", "chains": 1}
    ppl_pos.fit(SENTENCES, 4, sweeps=4, out=tmp_path, **options)
    run = ppl_pos.fit(SENTENCES, 4, sweeps=8, out=tmp_path, resume=True, **options)
    assert score(run.classes, GOLD_IDS).one_to_one == 1


def make(move, **options):
    program = TokenGibbs(hmm)._program_of((CORPUS, 2), {})
    sampler = HashedSampler(program.latent, program.structure, KernelConfig(move=move, **options))
    sampler.start(
        seating := empty_seating(sampler.layout), np.zeros(5, int), program.first_hyperparameters, 0
    )
    sampler.sweep(seating, program.first_hyperparameters, 0, SweepInfo(0, 0, False))


@pytest.mark.matrix
def test_what_the_kernel_rules_out_has_no_chance():
    ratios = []

    def move(state, rng):
        before = state["tags"]
        for tokens in ([0], [1], [0, 2, 4]):
            ratios.append(state.propose(tokens, 1 - before[tokens]))
            state.undo()
            assert np.array_equal(state["tags"], before)

    make(move, one_tag_per_word=True, dictionary={"B": [0]})
    assert ratios[0] == ratios[1] == -np.inf < ratios[2]


@pytest.mark.parametrize(
    ("move", "message"),
    [
        (lambda state, rng: state.propose([0], [1]), "must keep or undo"),
        (lambda state, rng: state.keep(), "follow a call of propose"),
        (lambda state, rng: state.propose([0, 0], [1, 0]), "distinct integer entries"),
        (lambda state, rng: state.propose([5], [0]), "has 5 entries, with values below 2"),
        (lambda state, rng: state.propose([0], [2]), "has 5 entries, with values below 2"),
        (lambda state, rng: state["topics"], "change the sites tags, but not 'topics'"),
        (lambda state, rng: state.propose("tags", [0], [1]), "name the site last"),
    ],
)
def test_a_faulty_move_is_refused(move, message):
    with pytest.raises(InputError, match=message):
        make(move, one_tag_per_word=False)


def test_fit_raises_the_error_of_a_move_itself(tmp_path):
    (file := tmp_path / "moves.py").write_text(
        "from functools import partial\nfrom ppl_pos.inference import TokenGibbs\n"
        "def forget(state, rng): state.propose([0], [1])\n"
        "kernel = partial(TokenGibbs, move=forget)\n"
    )
    with pytest.raises(InputError, match=r"^a move must keep or undo"):
        ppl_pos.fit(SENTENCES, 2, model=hmm, kernel=str(file), chains=1, sweeps=2)
    with pytest.raises(InputError, match="not a kernel that is built already"):
        ppl_pos.fit(SENTENCES, 2, model=hmm, kernel=TokenGibbs(hmm))


def test_tags_that_another_kernel_has_edited_are_seated_anew():
    kernel, arguments = (
        TypeGibbs(hmm, anneal=False),
        ((ppl_pos.Corpus.from_sentences(SENTENCES), 4), {}),
    )
    state = kernel.init(jax.random.key(0), 0, {"tags": GOLD_IDS}, *arguments)
    edited = state._replace(z=state.z | {"tags": 3 - state.z["tags"]})
    with pytest.warns(UserWarning, match="seated anew, and the chain is not exact"):
        tags = np.asarray(kernel.sample(edited, *arguments).z["tags"])
    assert np.array_equal(tags, 3 - GOLD_IDS)
