"""How chains differ, as the verdict words it and as the report ranks it, on planted differences."""

import arviz_base
import numpy as np
import pytest
from helpers import GOLD, SENTENCES
from scipy import sparse

from ppl_pos import Corpus
from ppl_pos.analysis.convergence import verdict
from ppl_pos.analysis.differences import differences, doubtful_words, found_by_all
from ppl_pos.analysis.relabelling import Chains, align, one_hot

CORPUS = Corpus.from_sentences(SENTENCES)
TOKENS = np.array(CORPUS.vocabulary)[CORPUS.words]
TRUE = np.array([["DET", "ADJ", "NOUN", "VERB"].index(tag) for tag in GOLD])


def moved(tags, **classes):
    return np.array([classes.get(word, tag) for word, tag in zip(TOKENS, tags, strict=True)])


def as_chains(taggings):
    size = max(map(max, taggings)) + 1
    classes, aligned = align(taggings, [one_hot(tags, size) for tags in taggings], chosen=0)
    return Chains(classes, 0, sum(aligned[1:], aligned[0]) / len(aligned)), aligned


def judge(taggings, corpus=CORPUS):
    log_joint = np.random.default_rng(0).normal(size=(len(taggings), 50))
    posterior = arviz_base.from_dict({"sample_stats": {"lp": log_joint}})
    return verdict(posterior, *as_chains(taggings), corpus)


def doubts(taggings):
    chains, _ = as_chains(taggings)
    table = doubtful_words(CORPUS, chains, chains.marginals, differences(chains, CORPUS))
    return table.set_index("word")


# It joins the adjectives to the verbs, and spends the spare class on two of the nouns.
RECUT = moved(np.where(TRUE == 1, 3, TRUE), cats=1, dogs=1)


def test_a_join_and_a_split_are_named_with_their_words_and_sizes():
    said = judge([TRUE, TRUE, 3 - RECUT, RECUT])
    join, split = (line for line in said.split("\n") if line.startswith("- "))
    assert "disagree on 3 of the 4" in said and "All found class 0 [" in said
    assert "They differ on classes 1, 2 and 3." in said
    smaller = min(np.sum(TRUE == 1), np.sum(TRUE == 3))
    assert join.startswith("- Chains 2 and 3 join class") and f"({smaller} tokens)" in join
    assert "ful" in join and "ed" in join
    taken, _, rest = split.removeprefix("- Chains 2 and 3 split [").partition("] from class 2 ")
    assert set(taken.split()) == {"cats", "dogs"} and "cats" not in rest
    assert f"({np.isin(TOKENS, ['cats', 'dogs']).sum()} tokens)" in rest


def test_empty_classes_are_counted():
    assert "empty" not in judge([TRUE, TRUE])
    assert "found every class. 3 more are empty." in judge([2 * TRUE, 2 * TRUE])


def test_a_word_that_moves_alone_leaves_large_classes_found():
    said = judge([TRUE, moved(TRUE, owls=0)])
    assert "disagree on some words" in said and "found every class" in said
    assert "- Chain 1 moves [owls] from class 2 [" in said and "] to class 0 [" in said


def test_vague_classes_are_found_by_all_unless_they_differ():
    rng = np.random.default_rng(0)
    vague = rng.dirichlet(np.ones(4), size=400)
    first, second, third = (
        sparse.csr_array(rng.multinomial(50, row) / 50) for row in (vague, vague, vague[::-1])
    )
    assert found_by_all([first, second], 0).all() and not found_by_all([first, third], 0).any()


def test_the_verdict_is_short_with_400_classes_and_its_words_stay_text():
    rng = np.random.default_rng(0)
    words = [f"\x1b[2J\n- \N{RIGHT-TO-LEFT OVERRIDE}{i}{'x' * 99}" for i in range(4000)]
    tags = rng.integers(400, size=4000)
    others = [np.where(tags < 200, rng.integers(200, size=4000), tags) for _ in range(15)]
    said = judge([tags, *others], Corpus.from_sentences([words]))
    assert len(said) < 2000 and said.count("\n") == 8 and "\x1b" not in said
    assert "disagree on 200 of the 400" in said and "180 smaller" in said
    assert said.count("\N{RIGHT-TO-LEFT OVERRIDE}") == said.count("\N{POP DIRECTIONAL ISOLATE}") > 0


def test_words_of_a_class_that_is_cut_differently_are_not_doubtful_themselves():
    assert doubts([TRUE, RECUT]).empty
    table = doubts([TRUE, moved(RECUT, owls=0)])
    assert table[["class", "rival", "rival_share"]].T.to_dict("list") == {"owls": [2, 0, 0.5]}


def test_of_two_words_that_are_half_and_half_the_misplaced_one_ranks_first():
    table = doubts([moved(TRUE, kicked=2), moved(TRUE, owls=0)])
    assert table.index.tolist() == ["kicked", "owls"] and (table["rival_share"] == 0.5).all()
    assert table["tokens"].is_monotonic_increasing  # so it is not the frequency that ranks them
    assert table["context_share"].tolist() == pytest.approx([1, 0], abs=0.1)
    assert (table["cause"] == "the chains differ").all()


def test_a_word_with_two_uses_in_every_chain_is_said_to_have_them():
    tags = TRUE.copy()
    tags[np.flatnonzero(TOKENS == "cats")[::3]] = 3
    assert doubts([tags, tags])["cause"].to_dict() == {"cats": "it has several uses"}
