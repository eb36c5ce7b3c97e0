"""Extra text is learned from, and left out of all that is tagged, scored, exported or asked."""

import io
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from helpers import GOLD, GOLD_IDS, ROOT, SENTENCES, as_conllu, in_matrix

import ppl_pos
from ppl_pos import Corpus, InputError
from ppl_pos.analysis import score
from ppl_pos.annotation import Annotator
from ppl_pos.corpus.training import read_training_text

TEXT = SENTENCES[:6]
EXTRA = [["the", "yaks", "liked", "a", "gnus"], *SENTENCES[6:]]
TOKENS = sum(map(len, TEXT))
fit = partial(ppl_pos.fit, num_tags=4, model="exchange", progress=False)


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("text.conllu").write_text(as_conllu(TEXT, GOLD))
    Path("extra.conllu").write_text(as_conllu(EXTRA, ["X"] * 9999))


@pytest.mark.parametrize("model", ["exchange", in_matrix(None)])
def test_it_is_fitted_as_if_it_followed_the_text_but_only_the_text_is_tagged(model):
    fit("text.conllu", extra="extra.conllu", model=model, out="run")
    run, whole = ppl_pos.load("run"), fit(TEXT + EXTRA, model=model)
    assert np.array_equal(run.classes, whole.classes) and "yaks" in run.words().index
    assert run.evaluate()["upos"] == pytest.approx(score(whole.classes[:TOKENS], GOLD_IDS[:TOKENS]))
    assert ppl_pos.read("run/tagged.conllu").sentences == TEXT

    run.export("classes", format="paths")
    rows = [line.split("\t") for line in Path("classes").read_text().splitlines()]
    assert sum(int(count) for *_, count in rows) == TOKENS
    run.report("report.html")
    assert ">X<" not in Path("report.html").read_text("utf-8")


@pytest.mark.matrix
def test_questions_are_about_the_text_alone():
    fit(TEXT, extra=EXTRA, out="run")
    annotator = Annotator("run", progress=False)
    for position, tag in enumerate(GOLD[: len(TEXT[0])], start=1):
        annotator.answer(1, position, tag)
    annotator.learn()
    questions = annotator.ask(500)
    assert len(questions) == TOKENS - len(TEXT[0])
    run = ppl_pos.load("run")
    assert run.label([EXTRA[0]]) == [["DET", "NOUN", "VERB", "DET", "NOUN"]]
    run.report("report.html")
    run.export("tags", format="dictionary")
    assert "yaks" not in Path("tags").read_text()


def test_it_has_the_texts_format_unless_it_is_given_its_own():
    def extra_words(text, **formats):
        corpus = read_training_text(
            io.StringIO(text), None, case="keep", extra="more.txt", **formats
        ).corpus
        return corpus.decode(corpus.words)[1:]

    Path("more.txt").write_text("It rains, they say. Stay in.")
    prose = [["It", "rains", ",", "they", "say", "."], ["Stay", "in", "."]]
    assert extra_words("Yes, sir.", format="prose") == prose
    assert extra_words("a/DT cat/NN", format="slash", extra_format="prose") == prose


def test_advice_about_it_names_its_own_option():
    Path("more.txt").write_text("It rains, they say. Stay in, please.\n" * 20)
    with pytest.warns(UserWarning, match="--extra-format prose"):
        read_training_text("text.conllu", None, None, "auto", "more.txt")
    with pytest.raises(InputError, match="read as conllu, like the text, unless"):
        read_training_text("text.conllu", None, "conllu", "auto", "more.txt")


def test_both_parts_give_their_covariates():
    text = Corpus.from_sentences([["a", "b"]], covariates={"genre": ["news"]})
    corpus = read_training_text(text, None, None, "auto", [["C"]]).corpus
    found = [corpus.covariate(name)._tokens().tolist() for name in ("genre", "position", "lemma")]
    assert found == [["news", "news", "_"], ["1", "2", "1"], ["a", "b", "c"]]


def test_a_fit_does_not_resume_with_another_part_as_extra():
    fit(TEXT, extra=EXTRA, out="run")
    with pytest.raises(InputError, match=r"cannot resume.*extra_sentences"):
        fit(TEXT + EXTRA, out="run", resume=True)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (TEXT, {"extra": []}, "the extra text has no words"),
        ([], {"extra": EXTRA}, "the text has no words"),
        (TEXT, {"extra": "absent.txt"}, "cannot read absent.txt"),
        (TEXT, {"extra_format": "prose"}, "there is no extra text"),
        (ROOT / "tests/released/ngrams-1", {"extra": EXTRA}, "n-grams cannot take extra text"),
        (TEXT, {"extra": ROOT / "tests/released/ngrams-1"}, "n-gram"),
    ],
)
def test_bad_extra_text_is_refused(text, options, message):
    with pytest.raises(InputError, match=message):
        fit(text, **options)


@pytest.mark.system
def test_a_recipe_names_it_as_it_does_a_corpus():
    Path("recipe.toml").write_text(
        '[models]\nm = "brown"\n[corpora]\n'
        'toy = { file = "text.conllu", extra = "extra.conllu", tags = 4 }'
    )
    [first] = ppl_pos.grid("recipe.toml", jobs=1, progress=False)["run"]
    assert ppl_pos.load(first).settings["extra_sentences"] == len(EXTRA)
    Path("extra.conllu").write_text(as_conllu(EXTRA[1:], ["X"] * 9999))
    assert ppl_pos.grid("recipe.toml", jobs=1, progress=False)["run"][0] != first
