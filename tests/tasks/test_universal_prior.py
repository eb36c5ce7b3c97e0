"""The parser on small languages whose trees are known, in both word orders."""

import io
import json
import warnings
from functools import partial

import numpy as np
import pytest
from helpers import treebank

from ppl_pos import InputError
from ppl_pos.grammar import Parser

fit = partial(Parser.fit, sweeps=10, progress=False)


def language(verb_final, names=None):
    """Verbs head nouns, and nouns head adpositions and further nouns. Each noun is a new word."""
    rng, sentences = np.random.default_rng(0), []
    for _ in range(80):
        nodes = [("VERB", None)]  # each with the index of its head, in the head-initial order
        for _ in range(rng.integers(1, 3)):
            noun = len(nodes) + 1
            nodes += [("ADP", noun), ("NOUN", 0), *[("NOUN", noun)] * int(rng.random() < 0.3)]
        places = list(range(1, len(nodes) + 1))[:: -1 if verb_final else 1]
        rows = [
            (
                "of" if tag == "ADP" else f"w{rng.integers(10**9)}",
                (names or {}).get(tag, tag),
                0 if head is None else places[head],
            )
            for tag, head in nodes
        ]
        sentences.append(rows[:: -1 if verb_final else 1])
    return treebank(sentences)


def accuracy(parser, text):
    return parser.evaluate(io.StringIO(text), max_length=None)["accuracy"]


@pytest.mark.parametrize("verb_final", [False, True])
def test_function_words_are_leaves_and_the_order_is_the_texts(verb_final, tmp_path):
    text = language(verb_final)
    fit(io.StringIO(text)).save(tmp_path)
    parser = Parser.load(tmp_path)
    assert (parser._known["verb_finality"] > 0.9) == verb_final
    rows = [line.split("\t") for line in parser.parse(io.StringIO(text)).splitlines()]
    words = [row for row in rows if len(row) == 10]
    assert all((row[6] == "0") == (row[3] == "VERB") for row in words)
    assert all(int(row[6]) - int(row[0]) == 1 - 2 * verb_final for row in words if row[3] == "ADP")
    assert accuracy(parser, text) > accuracy(fit(io.StringIO(text), prior="none"), text)


@pytest.mark.parametrize("verb_final", [False, True])
def test_tags_without_a_known_name_are_told_by_their_statistics(verb_final):
    text = language(verb_final, {"VERB": "v", "NOUN": "n", "ADP": "p"})
    known = fit(io.StringIO(text), column="upos", verbs="v")._known
    assert known["kinds"] == {"n": "content", "p": "function", "v": "VERB"}


@pytest.mark.filterwarnings("ignore:no tag is known")
def test_a_function_word_leans_away_from_the_edge_at_which_it_stands():
    rows = [
        [("a", "x", 0), (f"w{i}", "n", 0), (f"v{i}", "n", 0), ("eh", "y", 0)] for i in range(20)
    ]
    parser = fit(io.StringIO(treebank(rows)), column="upos")
    assert parser._known["leanings"] == {"x": 1, "y": -1}
    new = treebank([[("p", "n", 0), ("a", "x", 0), ("q", "n", 0), ("eh", "y", 0), ("r", "n", 0)]])
    heads = [line.split("\t")[6] for line in parser.parse(io.StringIO(new)).splitlines()[2:7]]
    assert heads[1] == heads[3] == "3"


@pytest.mark.parametrize(
    ("upos", "column", "prior"),
    [
        ("DET NOUN VERB PUNCT", "upos", "universal"),
        ("DET NOUN VERB .", "xpos", "none"),
        ("DET _ VERB PUNCT", "xpos", "none"),
    ],
)
@pytest.mark.filterwarnings("ignore:UPOS is missing")
def test_the_prior_comes_with_the_tags_of_universal_dependencies(upos, column, prior):
    rows = enumerate(zip("abc.", upos.split(), "DNV.", strict=True), 1)
    text = "".join(f"{i}\t{w}\t_\t{u}\t{x}" + "\t_" * 5 + "\n" for i, (w, u, x) in rows)
    settings = fit(io.StringIO(text), features="none").settings
    assert (settings["tags"], settings["prior"]) == (column, prior)


def test_a_penalty_without_features_is_warned_of():
    with pytest.warns(UserWarning, match="kappa has no effect"):
        fit(io.StringIO(language(False)), kappa=1)


def test_an_unknown_prior_and_a_damaged_one_are_refused(tmp_path):
    with pytest.raises(InputError, match="prior must be universal or none"):
        fit(io.StringIO(language(False)), prior="penn")
    fit(io.StringIO(language(False))).save(tmp_path)
    model = json.loads((tmp_path / "model.json").read_text())
    for known in (
        {},
        model["known"] | {"kinds": {"ADP": "x"}},
        model["known"] | {"leanings": {"ADP": 9}},
    ):
        (tmp_path / "model.json").write_text(json.dumps(model | {"known": known}))
        with pytest.raises(InputError, match="damaged"):
            Parser.load(tmp_path)


def tagged(upos):
    rows = enumerate(zip("abc", upos.split(), "DNV", strict=True), 1)
    return io.StringIO(
        "".join(f"{n}\t{w}\t_\t{u}\t{x}" + "\t_" * 5 + "\n" for n, (w, u, x) in rows)
    )


@pytest.mark.parametrize(
    ("upos", "options", "message"),
    [
        ("DET _ VERB", {"nouns": "N"}, "UPOS is missing from 1 of 3 tokens"),
        ("det noun verb", {"column": "upos"}, "Write UPOS tags in capitals"),
    ],
)
def test_tags_that_lose_the_prior_are_reported(upos, options, message):
    with pytest.warns(UserWarning, match=message):
        fit(tagged(upos), **options)


def test_a_saved_parser_reports_other_tags():
    with warnings.catch_warnings(action="error"):
        parser = fit(tagged("DET NOUN VERB"))
        parser.parse(tagged("NOUN VERB NOUN"))
    with pytest.warns(UserWarning, match="67% of the words have tags .* such as 'noun'"):
        parser.parse(tagged("noun VERB noun"))
    with pytest.raises(InputError, match="reads upos tags, and the text has none"):
        parser.parse(tagged("_ _ _"))
