"""Segmenting, aligning and parsing, as a user does them."""

import io

import conllu
import numpy as np
import pytest
from helpers import GOLD, LEXICON, SAVED_AS, SENTENCES, as_conllu, treebank, trees
from typer.testing import CliRunner

import ppl_pos
from ppl_pos import InputError
from ppl_pos.alignment import Aligner
from ppl_pos.alignment.bitext import link_scores, read_gold
from ppl_pos.cli.commands import app
from ppl_pos.grammar import Parser
from ppl_pos.grammar.program import Choice, contexts_of
from ppl_pos.segmentation import Segmenter
from ppl_pos.segmentation.segmenter import token_scores
from ppl_pos.segmentation.utterances import Utterances
from ppl_pos.tasks.lines import read_lines

WORDS = ["bad", "kit", "mop", "sun", "leg", "fíz"]
UTTERANCES = [" ".join(words) for words in np.random.default_rng(0).choice(WORDS, (120, 3))]
ZO_ZZ = Utterances.of(["zo", "zz"])  # its segments are z, o, zo and zz


def command(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    return result.stdout.split("\n")[:-1], result.stderr


def written(path, lines):
    path.write_text("".join(f"{line}\n" for line in lines), "utf-8")
    return path


def ends_in_a_vowel(segment):
    return segment[-1] in "aeiouí"


def test_segment(tmp_path):
    text = written(tmp_path / "text", ["", *UTTERANCES, " "])
    classes = written(tmp_path / "classes", ["Vowel: a e i o u í", "stop: b d k t p g"])
    found, scores = command(
        "segment", text, "--classes", classes, "--sweeps", 40, "--out", tmp_path / "run"
    )
    assert found == ["", *UTTERANCES, ""] and "f1 100.0%" in scores
    new = written(tmp_path / "new", ["mopfi\u0301zwugbad", ""])
    assert command("segment", new, "--run", tmp_path / "run") == (["mop fi\u0301z wug bad", ""], "")
    with pytest.raises(InputError, match="takes no --sweeps"):
        command("segment", new, "--run", tmp_path / "run", "--sweeps", 3)
    with pytest.raises(InputError, match="is a run of ppl-pos segment, and this needs one of fit"):
        ppl_pos.load(tmp_path / "run")


def test_spaces_never_reach_training():
    fitted = [
        Segmenter.fit(lines, features="none", sweeps=5)
        for lines in (UTTERANCES, [" ".join(line.replace(" ", "")) for line in UTTERANCES])
    ]
    assert fitted[0].settings["objective"] == fitted[1].settings["objective"]
    assert token_scores(["a b cd", "e"], ["ab cd", "e"]) == {
        "precision": 0.5,
        "recall": 2 / 3,
        "f1": 4 / 7,
    }


def test_a_users_template_is_fitted_and_named_again(tmp_path):
    fitted = Segmenter.fit(UTTERANCES, features=["length", ends_in_a_vowel], kernel="em", sweeps=3)
    fitted.save(tmp_path)
    ours, again = (
        s._tables["word"].score(ZO_ZZ)[[2, 3]]
        for s in (fitted, Segmenter.load(tmp_path, features=[ends_in_a_vowel]))
    )
    assert np.array_equal(ours, again) and ours[0] < ours[1]
    with pytest.warns(UserWarning, match="without the features ends_in_a_vowel"):
        ends_alike = Segmenter.load(tmp_path)._tables["word"].score(ZO_ZZ)[[2, 3]]
    assert ends_alike[0] == ends_alike[1]
    with pytest.raises(InputError, match="not fitted with the template len"):
        Segmenter.load(tmp_path, features=[len])
    (tmp_path / "model.json").write_text("{}")
    with pytest.raises(InputError, match="is damaged"):
        Segmenter.load(tmp_path)


def translated(words):
    """Another language spells backwards, and puts the adjective after its noun."""
    order = list(range(len(words)))
    for i in (i for i, word in enumerate(words) if word in LEXICON["ADJ"]):
        order[i : i + 2] = i + 1, i
    links = " ".join(f"{i}-{j}" for i, j in sorted(zip(order, range(len(words)), strict=True)))
    return f"{' '.join(words)} ||| {' '.join(words[i][::-1].upper() for i in order)}", links


BITEXT, LINKS = map(list, zip(*map(translated, SENTENCES), strict=True))


def test_align(tmp_path):
    text = written(tmp_path / "text", ["", *BITEXT, "alone |||"])
    gold, words = (
        written(tmp_path / "gold", ["", *LINKS[:50]]),
        written(tmp_path / "words", ["Gnus zebu"]),
    )
    found, scores = command(
        "align", text, "--gold", gold, "--dictionary", words, "--out", tmp_path / "run"
    )
    assert found == ["", *LINKS, ""] and "error rate 0.0%" in scores
    line, links = translated(["the", "useful", "cats", "liked", "a", "wombat"])
    aligner = Aligner.load(tmp_path / "run")
    for direction in ("both", "forward", "reverse"):
        assert aligner.evaluate([line], [links], direction=direction)["error_rate"] == 0
    assert aligner.align(["", "|||"]) == [[], []]


@pytest.mark.matrix
def test_features_link_new_words_that_look_alike_or_are_listed():
    names = ["anna", "boris", "clara", "dmitri", "elena", "fedor", "galina", "igor"]
    lines = [f"{a} {b} ||| {b} {a}" for a in names for b in names if a < b]
    dictionary = [(name, name) for name in names] + [("dog", "perro")]
    for features, line in (
        ("edit_distance", "viktor olga ||| ольга виктор"),
        ("dictionary", "dog cat ||| gato perro"),
    ):
        listed = dictionary if features == "dictionary" else None
        aligner = Aligner.fit(lines, features=features, dictionary=listed, model="model1", sweeps=3)
        assert (0, 1) in aligner.align([line], direction="forward")[0]


def test_the_error_rate_counts_possible_links():
    gold = read_gold(["0-0 1?1 2p2 1-2"], None, read_lines(["a b c ||| x y z"], None))
    scores = link_scores([[(0, 0), (1, 1), (2, 0)]], gold)
    assert scores == pytest.approx({"precision": 2 / 3, "recall": 1 / 2, "error_rate": 1 - 3 / 5})


@pytest.mark.parametrize(
    ("features", "heads"), [("none", [2, 3, 0, 5, 3, 3]), ("default", [3, 1, 0, 3, 4, 3])]
)
@pytest.mark.filterwarnings("ignore:33% of the words")
def test_parse(features, heads, tmp_path):
    (text := tmp_path / "text.conllu").write_text("# a comment\n" + treebank(trees()))
    found, scores = command(
        "parse",
        text,
        "--prior=none",
        "--features",
        features,
        "--kappa=1",
        "--out",
        tmp_path / "run",
    )
    parsed = conllu.parse("\n".join(found))
    pairs = zip(parsed, trees(), strict=True)
    right = [t["head"] == h for s, gold in pairs for t, (*_, h) in zip(s[:-1], gold, strict=False)]
    assert found[0] == "# a comment" and f"accuracy {np.mean(right):.1%}" in scores
    longest = max(parsed, key=len)  # the features find that determiners head their nouns
    assert [token["head"] for token in longest] == heads
    assert all(right) == (features == "none")
    new = [
        [("(", "PUNCT", 2), ("wow", "INTJ", 0), ("cat", "NOUN", 1), ("sees", "VERB", 2)],
        [("!", "PUNCT", 0)],
    ]
    text.write_text(treebank(new))
    parser = Parser.load(tmp_path / "run")
    (bracket, _, _, verb), (alone,) = conllu.parse(parser.parse(text))
    assert (bracket["head"], verb["head"], alone["head"]) == (4, 0, 0)
    scores = parser.evaluate(text)
    assert (scores["left_branching"], scores["right_branching"]) == (0, 2 / 3)


@pytest.mark.matrix
def test_an_unseen_noun_tag_attaches_as_nouns_do():
    parser = Parser.fit(io.StringIO(treebank(trees())), prior="none", features="noun", kappa=0.1)
    attach = parser._tables["attach"]
    choices = [Choice("VERB", "right", None, tag) for tag in ("PROPN", "INTJ")]
    known = [Choice("VERB", "right", None, tag) for tag in ("NOUN", "VERB")]
    (noun, other), (seen, verb) = (
        attach.score(listed, contexts_of(listed)) for listed in (choices, known)
    )
    assert noun > other + 1 and seen > verb + 4


@pytest.mark.matrix
def test_trees_from_raw_text(toy_run, toy_file):
    with pytest.warns(UserWarning, match="so the basic model is fitted"):
        parser = Parser.fit(SENTENCES, classes=toy_run, prior="none", sweeps=5)
    with_gold = Parser.fit(toy_file, classes=toy_run, prior="none", features="none", sweeps=5)
    with_nouns = Parser.fit(SENTENCES, classes=toy_run, prior="none", nouns="0|1", sweeps=1)
    assert with_nouns.settings["features"] == ["noun", "verb", "noun_or_verb", "back_off"]
    assert parser.settings == with_gold.settings
    (sentence,) = conllu.parse(parser.parse([["the", "gnus", "liked", "it", "."]], classes=toy_run))
    assert [[int(t["misc"]["Class"]) for t in sentence]] == toy_run.tag(
        [[t["form"] for t in sentence]]
    )
    assert sorted(token["deprel"] for token in sentence) == ["dep"] * 3 + ["punct", "root"]
    assert parser.evaluate(toy_file, classes=toy_run) == {}
    with pytest.raises(InputError, match="give the --classes"):
        parser.parse(toy_file)


@pytest.mark.parametrize("saved_as", SAVED_AS)
def test_lines_keep_their_places(saved_as, tmp_path):
    (tmp_path / "file").write_bytes(SAVED_AS[saved_as]("é ||| b\n\nc ||| d\n"))
    lines = [line.strip() for line in read_lines(tmp_path / "file", None)]
    margin = [""] * 2 * (saved_as == "blank lines")
    assert lines == [*margin, "é ||| b", "", "c ||| d", *margin]


@pytest.mark.parametrize(
    ("arguments", "lines", "message"),
    [
        (["align"], ["a ||| b", "", "a b"], "text, line 3: expected `source"),
        (["align"], ["a ||| b ||| c"], "line 1: .* 2 times"),
        (["align"], ["a ||| b", "a ||| " + "b " * 1001], "line 2: a side has 1,001 words"),
        (["align"], ["a |||"], "no line has words on both sides"),
        (["align", "--kernel", "lbfgs"], ["a ||| b"], "--no-agreement"),
        (["align", "--direction", "forward", "--threshold", "0.5"], ["a ||| b"], "both directions"),
        (["align", "--features", "stems"], ["a ||| b"], "unknown features 'stems'"),
        (["segment"], ["", " "], "has no utterances"),
        (["segment", "--kappa", "0"], ["ab"], "kappa must be"),
        (["parse"], ["a b"], "has no tags"),
        (["parse"], ["a/DT b/NN", "", "b/NN " * 401], "line 3: this sentence has 401 words"),
        (["parse"], ["b/NN " * 11], "no sentence of 1 to 10 words"),
        (["parse"], as_conllu([["a"], ["b"]], "X_").split("\n"), "line 3: .* no upos tag"),
        (
            ["parse", "--nouns", "("],
            as_conllu(SENTENCES, GOLD).split("\n"),
            "no regular expression",
        ),
    ],
    ids=range(14),
)
def test_refused(arguments, lines, message, tmp_path):
    with pytest.raises(InputError, match=message):
        command(*arguments, written(tmp_path / "text", lines))


@pytest.mark.parametrize(("gold", "message"), [("0-x", "is no link"), ("1-1", "outside")])
def test_bad_gold_links_are_refused_before_the_fit(gold, message, tmp_path):
    files = written(tmp_path / "text", ["a ||| b"]), written(tmp_path / "gold", [gold])
    with pytest.raises(InputError, match=f"gold, line 1: .*{message}"):
        command("align", files[0], "--gold", files[1])
