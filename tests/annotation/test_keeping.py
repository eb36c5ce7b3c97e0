"""Answers from other files, and answers that outlast whatever happens to the run."""

import io
import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from annotating import TAGS, TEXT, annotator_of, answered, answers_of, rows_of, true_tag
from helpers import as_conllu, in_matrix

import ppl_pos
from ppl_pos import InputError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def partly_tagged(sentence, *tokens):
    tags = [tag if n in tokens else "_" for n, tag in enumerate(TAGS[sentence - 1], 1)]
    return as_conllu([TEXT[sentence - 1]], tags)


def refit(folder, text, **options):
    return ppl_pos.fit(text, 4, model="brown", out=folder, progress=False, **options)


def test_a_partly_tagged_file_may_have_any_sentences_in_any_order(unlabelled, ppl, tmp_path):
    multiword = "# text = x\n1-2\tx" + "\t_" * 8 + "\n"
    text = partly_tagged(9, 1, 3) + partly_tagged(4) + multiword + partly_tagged(2, 2)
    (tmp_path / "mine.conllu").write_text(text, "utf-8")
    printed = ppl("annotate", unlabelled, "--labels", "mine.conllu")[1]
    assert printed.startswith("Answers read from mine.conllu: 3\nFrom 3 answers")
    assert answers_of(unlabelled) == {place: true_tag(*place) for place in [(9, 1), (9, 3), (2, 2)]}


def test_sentences_that_the_text_lacks_are_learned_and_kept(unlabelled):
    words = ["wow", "the", "cats", "!"]
    annotator = answered(unlabelled, 10)
    with pytest.warns(match="2 of the answers are in sentences that the run's text lacks"):
        annotator.add(io.StringIO(as_conllu([words], ["INTJ", "_", "PROPN", "_"])))
    assert annotator_of(unlabelled).learn().answers == 12
    assert ppl_pos.load(unlabelled).label([words]) == [["INTJ", "DET", "PROPN", "PUNCT"]]


def test_a_typo_in_a_tagged_file_is_named_and_nothing_is_added(unlabelled, tmp_path):
    text = partly_tagged(1, 1, 2, 3) + partly_tagged(2, 1).replace("DET", "DTE")
    (tmp_path / "mine.conllu").write_text(text, "utf-8")
    with pytest.raises(InputError, match=rf"line {len(TEXT[0]) + 2}\b.*'DTE'.* typo for DET"):
        annotator_of(unlabelled).add(tmp_path / "mine.conllu")
    assert not (unlabelled / "labels.tsv").exists()
    with pytest.raises(InputError, match="no tags were found"):
        annotator_of(unlabelled).add(io.StringIO(partly_tagged(1)))


def test_an_answer_that_is_replaced_is_set_aside(unlabelled):
    annotator = annotator_of(unlabelled)
    annotator.answer(2, 1, "PRON")
    with pytest.warns(match="replace 1 earlier"):
        annotator.add(io.StringIO(partly_tagged(2, 1)))
    assert answers_of(unlabelled) == {(2, 1): "DET"}
    assert answers_of(unlabelled, "labels-removed.tsv") == {(2, 1): "PRON"}


def test_the_taggers_own_guesses_can_be_told_from_answers(unlabelled, tmp_path):
    annotator = answered(unlabelled, 8)
    answers = answers_of(unlabelled)
    (tmp_path / "guesses.conllu").write_text(ppl_pos.load(unlabelled).tag_conllu(TEXT), "utf-8")
    with pytest.warns(match="was tagged by ppl-pos"):
        annotator.add(tmp_path / "guesses.conllu")
    typed = [row for row in rows_of(unlabelled) if "guesses.conllu" not in row["imported from"]]
    assert {(int(row["sentence"]), int(row["token"])): row["tag"] for row in typed} == answers


def test_answers_that_a_spreadsheet_saves_over_can_be_brought_back(unlabelled):
    annotator = answered(unlabelled, 3)
    opened = (unlabelled / "labels.tsv").read_bytes()
    annotator.answer(7, 1, "DET")
    everything = answers_of(unlabelled)
    (unlabelled / "labels.tsv").write_bytes(opened)
    with pytest.warns(match="has lost 1 of its answers"):
        assert annotator_of(unlabelled).learn().answers == 3
    assert annotator.add(unlabelled / "labels-removed.tsv") == 1
    assert answers_of(unlabelled) == everything


def test_two_annotators_at_once_lose_nothing(unlabelled):
    def answer(token):
        annotator = annotator_of(unlabelled)
        for sentence in range(1, 21):
            annotator.answer(sentence, token, true_tag(sentence, token))

    with ThreadPoolExecutor() as pool:
        list(pool.map(answer, [1, 2]))
    assert len(answers_of(unlabelled)) == 40


def test_overwriting_with_the_same_text_keeps_answers_and_tagger(unlabelled):
    answered(unlabelled, 12)
    answers, tagged = answers_of(unlabelled), ppl_pos.load(unlabelled).label(TEXT)
    refit(unlabelled, TEXT, overwrite=True)
    assert answers_of(unlabelled) == answers and ppl_pos.load(unlabelled).label(TEXT) == tagged
    assert annotator_of(unlabelled).learn().answers == 12


@pytest.mark.parametrize("model", ["baum-welch", in_matrix("pyp-1hmm-shape")])
def test_resuming_keeps_answers_and_tagger(model, tmp_path):
    options = {"model": model, "out": tmp_path, "progress": False}
    ppl_pos.fit(TEXT, 5, sweeps=4, **options)
    answered(tmp_path, 12)
    answers, tagged = answers_of(tmp_path), ppl_pos.load(tmp_path).label(TEXT)
    ppl_pos.fit(TEXT, 5, sweeps=8, resume=True, **options)
    assert answers_of(tmp_path) == answers and ppl_pos.load(tmp_path).label(TEXT) == tagged


def test_answers_follow_their_tokens_into_a_new_text(unlabelled):
    answered(unlabelled, 12)
    answers = answers_of(unlabelled)
    refit(unlabelled, [["a", "new", "start"], *TEXT], overwrite=True)
    with pytest.warns(match="learned on another text, and is not used"):
        assert "Confidence" not in ppl_pos.load(unlabelled).tag_conllu(TEXT[:1])
    with pytest.raises(InputError, match=r"line 2: .* give it to --labels"):
        annotator_of(unlabelled).learn()
    annotator_of(unlabelled).add((unlabelled / "labels.tsv").rename(unlabelled / "old.tsv"))
    assert answers_of(unlabelled) == {(s + 1, token): tag for (s, token), tag in answers.items()}


def test_saving_copies_the_answers_but_replaces_none(unlabelled, tmp_path):
    answered(unlabelled, 12)
    run = ppl_pos.load(unlabelled)
    run.save(copy := tmp_path / "copy")
    assert answers_of(copy) == answers_of(unlabelled)
    assert ppl_pos.load(copy).label(TEXT) == run.label(TEXT)
    annotator_of(copy).answer(7, 1, "PRON")
    with pytest.warns(match="keeps its own labels.tsv"):
        run.save(copy, overwrite=True)
    assert answers_of(copy)[7, 1] == "PRON"


def test_nothing_is_written_through_a_link(unlabelled, tmp_path):
    (target := tmp_path / "precious").touch()
    names = ["labels.tsv", ".labels-last-seen.tsv", ".labels.lock", "tagger.npz", "tags.txt"]
    for name in names:
        (unlabelled / name).symlink_to(target)
    annotator = annotator_of(unlabelled, tags=["N", "V"])
    annotator.answer(1, 2, "N")
    with pytest.warns(match="No answer covers punctuation"):
        assert annotator.learn().answers == 1 and target.read_bytes() == b""


def header_with(arrays, **changes):
    header = json.loads(arrays["header"].tobytes()) | changes
    return {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}


DAMAGE = {
    "weights": lambda arrays: {"weights": arrays["weights"] * np.nan},
    "columns": lambda arrays: {"columns": arrays["columns"][1:]},
    "classes": lambda arrays: {"searched": -1 - arrays["searched"]},
    "no clusterings": lambda arrays: {"chains": arrays["chains"][:0]},
    "pickle": lambda arrays: {"calibration": np.array([print, print])},
    "format": lambda arrays: header_with(arrays, format_version=3),
    "listed": lambda arrays: header_with(arrays, listed={"a": 1}),
    "answer": lambda arrays: header_with(arrays, answered=[[["a"], 0, {"5": "DET"}]]),
    "estimate": lambda arrays: header_with(arrays, estimate="high"),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_tagger_is_refused_and_can_be_learned_again(unlabelled, damage):
    answered(unlabelled, 8)
    tagged, arrays = ppl_pos.load(unlabelled).label(TEXT), dict(np.load(unlabelled / "tagger.npz"))
    np.savez(unlabelled / "tagger.npz", **arrays | DAMAGE[damage](arrays))
    with pytest.raises(InputError, match=r"tagger\.npz cannot be used: .* --ask 0"):
        ppl_pos.load(unlabelled)
    (unlabelled / "clusterings.npz").write_bytes(b"damaged too")
    annotator_of(unlabelled).learn()
    assert ppl_pos.load(unlabelled).label(TEXT) == tagged
