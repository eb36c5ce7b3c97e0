"""A lexicon in fitting and in annotating, and answers that leave some kinds of token out."""

import io
import shutil

import conllu
import numpy as np
import pytest
from annotating import annotator_of, rows_of

import ppl_pos
from ppl_pos import InputError
from ppl_pos.corpus.lexicons import tags_by_stems

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:the tags are a guess")

WORDS = {
    "det": ["na", "ti"],
    "n": ["tamu", "kelo", "wiri", "pasu", "hani"],
    "adj": ["dai", "fou"],
    "v": ["lakan", "mipan", "toren", "suwan"],
    "punct": ["."],
}
OPEN = {word: tag for tag in ("n", "v", "adj") for word in WORDS[tag][:-1]}
RNG = np.random.default_rng(0)
TAGS = [
    ["det", "n", *["adj"] * (n % 2), "v", *["det", "n"] * (n % 3 > 0), "punct"] for n in range(40)
]
TEXT = [[str(RNG.choice(WORDS[tag])) for tag in tags] for tags in TAGS]
GOLD = np.concatenate(TAGS)


def slashed(count, without=()):
    pairs = (zip(*sentence, strict=True) for sentence in zip(TEXT[:count], TAGS, strict=False))
    lines = (" ".join(f"{w}/{'_' if t in without else t}" for w, t in line) for line in pairs)
    return io.StringIO("\n".join(lines))


@pytest.fixture(scope="module")
def clustered(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lexicon")
    ppl_pos.fit(TEXT, 5, model="brown", out=folder, progress=False)
    annotator_of(folder).learn()
    return folder


@pytest.fixture
def folder(clustered, tmp_path):
    return shutil.copytree(clustered, tmp_path / "run")


def fit(dictionary, **options):
    return ppl_pos.fit(TEXT, dictionary=dictionary, model="baum-welch", progress=False, **options)


def test_kinds_that_a_dictionary_lacks_get_spare_classes():
    run = fit(OPEN)
    assert run.class_names == ("n", "v", "adj", "", "")
    expected = np.where(np.isin(GOLD, ["det", "punct"]), "", GOLD)
    assert np.array_equal(np.array(run.class_names)[run.classes], expected)
    assert "" not in fit(OPEN | {"na": "det", ".": "punct"}).class_names


def test_a_fit_that_began_without_spare_classes_goes_on_so(tmp_path):
    fit(OPEN, num_tags=3, out=tmp_path, sweeps=2)
    assert fit(OPEN, out=tmp_path, sweeps=3, resume=True).class_names == ("n", "v", "adj")


@pytest.mark.parametrize("tag", ["adj", "ideophone"])
def test_a_fit_honours_an_entry_that_its_text_lacks(tmp_path, tag):
    with pytest.warns(match="1 of the dictionary's 9 words are not in the text"):
        fit(OPEN | {"zepo": tag}, out=tmp_path)
    tokens = conllu.parse(ppl_pos.load(tmp_path).tag_conllu([["na", "zepo", "lakan", "."]]))[0]
    assert tokens[1]["upos"] == tag


def test_a_rule_that_recurs_outweighs_a_chance_likeness():
    entries = {f"{stem}ar": [0] for stem in ("cant", "salt", "mir", "habl", "tom")}
    entries |= {"sál": [1], "-ngoma": [1]}
    words = ["cantaba", "Saltaba", "miraba", "hablaba", "tomate", "zingoma", "sales", "y"]
    chances = dict(zip(words, tags_by_stems(words, entries, 2), strict=True))
    assert chances["miraba"][0] > 0.55 and 0 < chances["tomate"][0] < 0.35
    assert chances["Saltaba"].argmax() == 0 and chances["Saltaba"][1] > 0
    assert chances["zingoma"][1] > 0 == chances["zingoma"][0] and chances["sales"][1] > 0
    assert not chances["y"].any()


def test_stems_teach_the_tags_of_their_forms(tmp_path):
    rng = np.random.default_rng(0)
    nouns, verbs = np.reshape(
        ["".join(rng.choice(list("bdgklmpr"), 5)) for _ in range(40)], (2, 20)
    )
    text = [[f"{rng.choice(nouns)}os", f"{rng.choice(verbs)}aba"] for _ in range(60)]
    ppl_pos.fit(text, 2, model="brown", out=tmp_path, progress=False)
    lexicon = {f"{s}o": "Noun" for s in nouns[:8]} | {f"{s}ar": "Main verb" for s in verbs[:8]}
    assert annotator_of(tmp_path, dictionary=lexicon).learn().answers == 0
    assert ppl_pos.load(tmp_path).label(text) == [["Noun", "Main verb"]] * 60


def test_the_command_keeps_a_dictionary_and_honours_its_entries(folder, ppl, tmp_path):
    entries = OPEN | {"na": "det", "zepo": "adj", "=x": "-y"}
    (tmp_path / "words.tsv").write_text("".join(f"{w}\t{t}\n" for w, t in entries.items()))
    status, printed, _ = ppl("annotate", folder, "--dictionary", "words.tsv")
    assert status == 0 and "words.tsv: 11" in printed and "No answer covers punctuation" in printed
    assert ppl("annotate", folder, "--ask", 3)[0] == 0
    ppl_pos.load(folder).save(tmp_path / "copy")
    assert ppl_pos.load(tmp_path / "copy").label([["ti", "zepo", "suwan", "=x", "."]]) == [
        ["det", "adj", "v", "-y", "_"]
    ]
    (folder / "headwords.tsv").unlink()
    with pytest.warns(match="not learned yet"):
        ppl_pos.load(folder)
    assert annotator_of(folder).learn() is None


def test_an_answer_adds_to_an_entry(folder):
    annotator = annotator_of(folder, dictionary=OPEN | {"na": "v", ".": "punct"})
    annotator.add(slashed(20), format="slash")
    annotator.learn()
    assert np.array_equal(np.concatenate(ppl_pos.load(folder).label(TEXT)), GOLD)


def test_a_dictionary_of_upos_overrules_the_guess(folder):
    lexicon = dict.fromkeys(WORDS["n"][:-1], "ADV") | {"lakan": "VERB"}
    annotator_of(folder, dictionary=lexicon).learn()
    assert ppl_pos.load(folder).label([["na", "hani", "lakan", "."]])[0][1:] == [
        "ADV", "VERB", "PUNCT",
    ]  # fmt: skip


def test_a_list_of_tags_limits_a_dictionary(folder):
    with pytest.raises(InputError, match="no tag that answers may have"):
        annotator_of(folder, tags=["N"], dictionary=OPEN)
    assert not (folder / "headwords.tsv").exists()
    with pytest.warns(match="'adj' cannot be used"):
        annotator = annotator_of(folder, tags=["n", "v", "punct"], dictionary=OPEN | {".": "punct"})
    annotator.learn()
    assert set(np.concatenate(ppl_pos.load(folder).label(TEXT))) == {"n", "v", "punct"}


def test_a_dictionary_that_teaches_nothing_is_pointed_out(folder):
    with pytest.warns(match="no word of the text is in the dictionary"):
        assert annotator_of(folder, dictionary={"zepo": "adj"}).learn() is None


def test_a_kind_without_answers_gets_no_tag_and_one_question(folder, ppl):
    annotator = annotator_of(folder)
    annotator.add(slashed(15, without=["punct"]), format="slash")
    with pytest.warns(match=f"No answer covers punctuation, so 40 of the text's {len(GOLD)}"):
        estimate = annotator.learn()
    run = ppl_pos.load(folder)
    right = np.mean(np.concatenate(run.label(TEXT)) == GOLD)
    assert estimate.low <= right == estimate.high == pytest.approx(1 - 40 / len(GOLD))
    tokens = conllu.parse(run.tag_conllu([["na", "7", "?"]]))[0]
    assert [(t["upos"], t["misc"]["Confidence"]) for t in tokens[1:]] == [("_", "0.00")] * 2
    assert ".\t_\n" in ppl("export", folder, "--format", "dictionary")[1]

    first, *others = annotator.ask(10) + annotator.ask(10)
    assert (first.word, first.suggestion) == (".", "") and "." not in [q.word for q in others]
    assert len(rows_of(folder)) == sum(map(len, TEXT[:15])) - 15 + 20
    annotator.answer(*first[:2], "punct")
    assert annotator.learn().accuracy > 0.85
    assert np.array_equal(np.concatenate(ppl_pos.load(folder).label(TEXT)), GOLD)


def test_eval_says_what_makes_its_accuracy_misleading(folder):
    annotator = annotator_of(folder)
    annotator.add(slashed(10), format="slash")
    annotator.learn()
    run, count = ppl_pos.load(folder), sum(map(len, TEXT[:10]))
    with pytest.warns(match=f"{count} of the {count} scored tokens are the answers.*other text"):
        assert run.evaluate(slashed(10), format="slash")["xpos"].accuracy == 1
    mixed = slashed(1).read() + "\nna/det na/v"
    with pytest.warns(match="4 of the 6 scored tokens .* On the others it is 50.0% right"):
        run.evaluate(io.StringIO(mixed), format="slash")
    with pytest.warns(match="75% of the tokens have a tag that the tagger does not have.*'DT'"):
        run.evaluate(io.StringIO("ti/DT ti/DT tamu/NN ./punct"), format="slash")
    assert run.evaluate(io.StringIO("ti/det tamu/n"), format="slash")["xpos"].accuracy == 1


def test_labels_that_share_no_tag_with_the_lexicon_are_pointed_out(clustered, tmp_path):
    folder = shutil.copytree(clustered, tmp_path / "run")
    annotator = annotator_of(folder, dictionary={"tamu": ["Noun"], "lakan": ["Verb"]})
    with pytest.warns(UserWarning, match="both sets side by side"):
        annotator.add(slashed(5))
