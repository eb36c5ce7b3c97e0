"""Finding wrong answers, and the trend of the accuracy."""

import csv
from pathlib import Path

import numpy as np
import pytest
from annotating import TAGS, TEXT, WORDS, annotator_of, answered, answers_of

import ppl_pos
from ppl_pos.annotation import Estimate
from ppl_pos.annotation.learning import advice


def tagged(count, changes):
    return [
        [(word, changes.get((s, t), TAGS[s - 1][t - 1])) for t, word in enumerate(words, 1)]
        for s, words in enumerate(TEXT[:count], 1)
    ]


def reviewed(ppl, *arguments):
    status, table, _ = ppl("annotate", *arguments)
    assert status == 0
    return list(csv.DictReader(table.splitlines(), delimiter="\t"))


def test_planted_tags_come_first_with_the_right_ones(unlabelled, ppl):
    rng = np.random.default_rng(0)
    places = [(int(s) + 1, int(rng.integers(1, 7))) for s in rng.choice(60, 5, replace=False)]
    changes = {(s, t): str(rng.choice(sorted({*WORDS} - {TAGS[s - 1][t - 1]}))) for s, t in places}
    annotator_of(unlabelled).add(tagged(60, changes))
    rows = reviewed(ppl, unlabelled, "--review", 30)
    found = {(int(r["sentence"]), int(r["token"])): (r["tag"], r["likelier"]) for r in rows[:5]}
    assert found == {(s, t): (tag, TAGS[s - 1][t - 1]) for (s, t), tag in changes.items()}
    assert len(rows) == 30 and not rows[-1]["likelier"]
    assert all(f"[[{row['word']}]]" in row["context"] for row in rows if row["word"].isalpha())


@pytest.mark.matrix
def test_a_lone_verb_among_nouns_is_the_only_doubt(ppl):
    file = Path(__file__).with_name("one-wrong-tag.txt")
    ppl_pos.fit(file, 5, model="brown", out="run", progress=False)
    first, second = reviewed(ppl, "run", "--labels", file, "--review", 2)
    assert (first["sentence"], first["token"], first["likelier"]) == ("8", "2", "n")
    assert not second["likelier"]


def test_a_review_changes_no_file_even_after_an_edit(unlabelled, ppl):
    answered(unlabelled, 12)
    labels = unlabelled / "labels.tsv"
    labels.write_bytes(b"".join(labels.read_bytes().splitlines(keepends=True)[:2]))
    before = {path: path.read_bytes() for path in unlabelled.iterdir() if path.is_file()}
    assert len(reviewed(ppl, unlabelled, "--review", 5)) == 1
    assert before == {path: path.read_bytes() for path in unlabelled.iterdir() if path.is_file()}


def test_a_review_of_no_answers_says_so(unlabelled, ppl):
    with pytest.warns(match="no answers to review"):
        assert reviewed(ppl, unlabelled, "--review", 5) == []


def test_a_corrected_table_can_be_given_back(unlabelled, ppl, tmp_path):
    annotator_of(unlabelled).add(tagged(20, {(4, 1): "VERB"}))
    table = ppl("annotate", unlabelled, "--review", 1)[1]
    (tmp_path / "mended.tsv").write_text(table.replace("VERB", "DET"), encoding="utf-8")
    with pytest.warns(match="replace 1 earlier"):
        annotator_of(unlabelled).add(tmp_path / "mended.tsv")
    assert answers_of(unlabelled)[4, 1] == "DET"


def test_answers_in_other_sentences_are_reviewed_too(unlabelled, ppl, tmp_path):
    annotator_of(unlabelled).add(tagged(20, {}))
    (tmp_path / "more.txt").write_text("a/DET hens/NOUN\nthe/VERB cats/NOUN !/PUNCT\n")
    with pytest.warns(match="sentences that the run's text lacks"):
        (row,) = reviewed(
            ppl, unlabelled, "--labels", "more.txt", "--format", "slash", "--review", 1
        )
    assert (row["file"], row["sentence"], row["token"]) == ("labelled.conllu", "2", "1")


def test_the_trend_shows_what_the_later_answers_gained(unlabelled):
    """The first half of the answers has no adjective, so the gain is their share of the text."""
    annotator = annotator_of(unlabelled, tags=[tag.lower() for tag in WORDS])
    places = [(s, t, tag) for s, tags in enumerate(TAGS, 1) for t, tag in enumerate(tags, 1)]
    first = [place for place in places[::-1] if place[2] != "ADJ"][:50]
    gold, accuracies = np.char.lower(np.concatenate(TAGS)), []
    for half in (first, places[:50]):
        for sentence, token, tag in half:
            annotator.answer(sentence, token, tag.lower())
        estimate = annotator.learn()
        accuracies.append(np.mean(np.concatenate(ppl_pos.load(unlabelled).label(TEXT)) == gold))
    trend = annotator._loop.trend()
    assert list(trend) == [25, 50, 100] and trend[100] == estimate.accuracy
    assert trend[100] - trend[50] == pytest.approx(accuracies[1] - accuracies[0], abs=0.04)
    assert accuracies[1] - accuracies[0] > 0.1


def test_the_advice_is_a_fifth_of_the_errors():
    assert advice(Estimate(400, 0.85, 0.8, 0.9)) == "Another 400 answers would add about 3 points."
    assert advice(Estimate(400, 0.98, 0.9, 1.0)).endswith("under one point.")
    assert advice(Estimate(30, 0.5, 0.3, 0.7)) == advice(Estimate(400, 1, 1, 1)) == ""
