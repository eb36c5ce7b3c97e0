"""Asking, answering and learning in Python, and what then uses the tagger."""

import io
import re
import shutil
from collections import Counter

import conllu
import numpy as np
import pytest
from annotating import (
    AMBIGUOUS,
    TAGS,
    TEXT,
    WORDS,
    annotator_of,
    answered,
    answers_of,
    rows_of,
    sentences_and_tags,
    true_tag,
)
from helpers import as_conllu

import ppl_pos
from ppl_pos import InputError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
GOLD = np.concatenate(TAGS)


@pytest.fixture(scope="module")
def taught(clustered_folder, tmp_path_factory):
    folder = shutil.copytree(clustered_folder, tmp_path_factory.mktemp("taught") / "run")
    answered(folder, 20, 20, 20)
    return folder


def test_the_first_questions_are_typical_of_all_classes(unlabelled):
    questions = annotator_of(unlabelled).ask(7)
    assert {true_tag(*question[:2]) for question in questions} == set(WORDS)
    for question, row in zip(questions, rows_of(unlabelled), strict=True):
        assert question.word == TEXT[question.sentence - 1][question.token - 1]
        assert (row["sentence"], row["token"], row["tag"]) == (*map(str, question[:2]), "")
        assert f"[[{question.word}]]" in row["context"]


def test_later_questions_go_to_the_ambiguous_words(taught):
    asked = np.isin([row["word"] for row in rows_of(taught)[20:]], AMBIGUOUS).mean()
    assert asked > 2 * np.isin(np.concatenate(TEXT), AMBIGUOUS).mean()


def test_no_token_is_asked_twice_until_none_is_left(unlabelled):
    annotator = answered(unlabelled, 10)
    assert len(annotator.ask(10**6)) == len(GOLD) - 10 and annotator.ask(5) == []
    rows = rows_of(unlabelled)
    assert len({(row["sentence"], row["token"]) for row in rows}) == len(rows) == len(GOLD)
    assert [n for n, row in enumerate(rows[:125], 1) if row["check"]] == [110, 120]


def test_one_word_gets_different_tags_and_unseen_words_get_theirs(taught):
    run = ppl_pos.load(taught)
    assert run.label([["the", "calls", "watches", "a", "calls", "."], []]) == [
        ["DET", "NOUN", "VERB", "DET", "NOUN", "PUNCT"],
        [],
    ]
    sentences, tags = sentences_and_tags(100, 1)
    right = np.concatenate(run.label(sentences)) == np.concatenate(tags)
    unseen = ~np.isin(np.concatenate(sentences), np.concatenate(TEXT))
    assert unseen.sum() > 30 and right[unseen].mean() > 0.95 and right.mean() > 0.98


def test_a_sentence_is_tagged_alike_alone_and_among_others(taught):
    run, sentences = ppl_pos.load(taught), sentences_and_tags(12, 2)[0]

    def lines(text):
        return [line for line in run.tag_conllu(text).split("\n") if "Confidence" in line]

    assert lines(sentences) == [line for words in sentences for line in lines([words])]


def test_an_answer_is_kept_against_all_the_evidence(unlabelled):
    annotator = answered(unlabelled, 30)
    for sentence in range(1, 40):
        annotator.answer(sentence, 1, "VERB" if sentence == 3 else "DET")
    annotator.learn()
    run = ppl_pos.load(unlabelled)
    assert run.label(TEXT)[2][0] == run.label([TEXT[2]])[0][0] == "VERB"
    assert Counter(tags[0] for tags in run.label(TEXT)) == {"DET": len(TEXT) - 1, "VERB": 1}
    first = conllu.parse(run.tag_conllu([TEXT[2]]))[0][0]
    assert (first["upos"], first["misc"]["Confidence"]) == ("VERB", "1.00")


def test_equal_sentences_keep_their_own_answers(tmp_path):
    text = [["they", "fish"], ["we", "fish"], ["they", "fish"]]
    ppl_pos.fit(text, 2, model="brown", out=tmp_path, progress=False)
    annotator = annotator_of(tmp_path)
    annotator.answer(1, 2, "VERB")
    annotator.answer(3, 2, "NOUN")
    annotator.learn()
    tags = ppl_pos.load(tmp_path).label(text)
    assert (tags[0][1], tags[2][1]) == ("VERB", "NOUN")


def test_the_estimate_falls_when_the_answers_are_noise(taught, unlabelled):
    estimate = annotator_of(taught).learn()
    right = np.mean(np.concatenate(ppl_pos.load(taught).label(TEXT)) == GOLD)
    assert estimate.answers == 60 and 0.8 < estimate.low < estimate.accuracy < estimate.high
    assert right == pytest.approx(estimate.accuracy, abs=0.06)
    annotator, rng = annotator_of(unlabelled), np.random.default_rng(0)
    for question in annotator.ask(60):
        annotator.answer(*question[:2], str(rng.choice(list(WORDS))))
    _, accuracy, low, high = annotator.learn()
    assert low < 1 / len(WORDS) < high and accuracy == pytest.approx(1 / len(WORDS), abs=0.1)


def test_gold_tags_in_the_text_change_nothing(unlabelled, tmp_path):
    ppl_pos.fit(
        io.StringIO(as_conllu(TEXT, GOLD)), 5, model="brown", out=tmp_path / "gold", progress=False
    )
    assert answered(tmp_path / "gold", 9).ask(9) == answered(unlabelled, 9).ask(9)


def test_skipping_and_taking_back(unlabelled):
    annotator = annotator_of(unlabelled)
    first, second = annotator.ask(2)
    assert "Confidence" not in ppl_pos.load(unlabelled).tag_conllu(TEXT[:1])
    annotator.answer(*first[:2], "?")
    annotator.answer(*second[:2], "NOUN")
    assert str(annotator.learn()).startswith("From 1 answer, it is too early")
    annotator.answer(*second[:2], "")
    assert annotator.learn() is None and answers_of(unlabelled) == {first[:2]: "?"}
    with pytest.warns(match="not learned yet"), pytest.raises(InputError, match="no tagger"):
        ppl_pos.load(unlabelled).label(TEXT)


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        ((0, 1, "NOUN"), "sentence must be"),
        ((1, 99, "NOUN"), "no token 99 in sentence 1"),
        (
            (1, 1, "NUON"),
            "token 1 of sentence 1: 'NUON' is not a UPOS tag, and may be a typo for N",
        ),
        ((1, 1, "a\tb"), "cannot be a tag"),
        ((1, 1, None), "cannot be a tag"),
    ],
)
def test_a_bad_answer_is_refused(unlabelled, answer, cause):
    annotator = answered(unlabelled, 3)
    before = answers_of(unlabelled)
    with pytest.raises(InputError, match=cause):
        annotator.answer(*answer)
    assert answers_of(unlabelled) == before


def test_eval_scores_the_learned_tags(taught, ppl, tmp_path):
    wrong = ["X", *GOLD[1:]]
    (tmp_path / "gold.conllu").write_text(as_conllu(TEXT, wrong), "utf-8")
    right = np.mean(np.concatenate(ppl_pos.load(taught).label(TEXT)) == wrong)
    with pytest.warns(match="60 of the 829 scored tokens are the answers"):
        assert ppl("eval", taught, "gold.conllu")[1].startswith(f"upos: accuracy {right:.1%}, m")
    assert ppl("eval", taught, "gold.conllu", "--classes")[1].startswith("upos: many-to-one")


def test_tag_fills_upos_by_the_rule_for_names(taught, ppl, tmp_path):
    words = ["the", "cats", "liked", "a", "dogs", "."]
    (tmp_path / "new.conllu").write_text(as_conllu([words], ["X", *"_____"]), "utf-8")

    def tags(*options):
        tokens = conllu.parse(ppl("tag", taught, "new.conllu", *options)[1])[0]
        assert all("Class" in token["misc"] for token in tokens)
        return [token["upos"] for token in tokens[:3]]

    with pytest.warns(match="UPOS tags already"):
        assert tags() == ["X", "NOUN", "VERB"]
    assert tags("--replace-upos") == ["DET", "NOUN", "VERB"]
    assert tags("--classes") == ["X", "_", "_"]


def test_export_groups_words_by_their_learned_tags(taught, ppl):
    def exported(*options):
        return [line.split("\t") for line in ppl("export", taught, *options)[1].splitlines()]

    names, numbers = dict(exported("--format", "dictionary")), dict(exported())
    assert all(names[words[0]] == tag for tag, words in WORDS.items())
    assert {(names[w], numbers[w]) for w in names} == set(zip(sorted(WORDS), "23456", strict=True))
    paths = {(names[word], path) for path, word, _ in exported("--format", "paths")}
    assert len(paths) == len({path for _, path in paths}) == len(WORDS)
    assert set(dict(exported("--format", "dictionary", "--classes")).values()) == set("01234")


@pytest.mark.system
def test_the_report_shows_the_learned_tags(taught, browser, tmp_path):
    run, page = ppl_pos.load(taught), browser.new_page()
    run.report(tmp_path / "report.html")
    page.goto((tmp_path / "report.html").as_uri())
    assert str(annotator_of(taught).learn()) in page.inner_text("#learned")
    columns = (page.locator(f"#learned .{name}") for name in ("name", "answers", "tokens"))
    rows = list(zip(*(column.all_inner_texts() for column in columns), strict=True))
    assert {row[0]: int(row[1]) for row in rows} == Counter(answers_of(taught).values())
    assert {row[0]: int(row[2]) for row in rows} == Counter(np.concatenate(run.label(TEXT)))


def test_the_command_asks_and_learns(unlabelled, ppl):
    status, printed, _ = ppl("annotate", unlabelled, "--ask", 4)
    assert status == 0 and "no answers yet" in printed and printed.endswith("wait for a tag: 4\n")
    path = unlabelled / "labels.tsv"
    path.write_text(
        re.sub(r"\t(\t[A-Z]+\t\n)", r"\tNOUN\1", path.read_text("utf-8"), count=3), "utf-8"
    )
    printed = ppl("annotate", unlabelled, "--ask", 2)[1]
    assert printed.startswith("From 3 answers") and printed.endswith("wait for a tag: 3\n")
    assert all(row["suggestion"] for row in rows_of(unlabelled))
    assert ppl_pos.load(unlabelled).label([["dogs"]]) == [["NOUN"]]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--ask 1 --port 8000", "--port is for the page"),
        ("--ask 1 --format slash", "--format is for the files of --labels"),
        ("--ask 1 --tags missing.txt", "there is no file 'missing.txt'"),
        ("--ask 1 --tags N,?", "stands for no answer"),
        ("--labels missing.conllu", "missing.conllu"),
    ],
)
def test_the_command_refuses(unlabelled, ppl, options, cause):
    assert cause in ppl("annotate", unlabelled, *options.split())[0]
    assert not (unlabelled / "labels.tsv").exists()
