"""Reading and writing text."""

import gzip
import unicodedata
from collections import Counter

import conllu
import numpy as np
import pytest
from helpers import SAVED_AS, SHARED, needs_shared, seeded
from hypothesis import given
from hypothesis import strategies as st

from ppl_pos import Corpus, InputError
from ppl_pos.corpus.casing import Casing
from ppl_pos.corpus.formats.conllu import with_classes
from ppl_pos.corpus.numbered_text import NumberedText
from ppl_pos.corpus.reading import read
from ppl_pos.corpus.word_functions import pure

SENTENCES = [["#", "Ça", "va", "_"], ["über", "1"]]
PLAIN = "# Ça va _\nüber 1\n"
CONLLU = """\
# text = # Ça va _
1\t#\t#\tSYM\t_\t_\t0\troot\t_\t_
2-3\tÇava\t_\t_\t_\t_\t_\t_\t_\t_
2\tÇa\tça\tPRON\t_\t_\t1\tdep\t_\tSpaceAfter=No
3\tva\taller\tVERB\t_\t_\t1\tdep\t_\tClass=9|Gloss=goes
3.1\tbien\t_\tADV\t_\t_\t_\t_\t1:dep\t_
4\t_\t_\t_\t_\t_\t1\tdep\t_\t_

1\tüber\t_\tADP\t_\t_\t_\t_\t_\t_
2\t1\t_\tNUM\t_\t_\t_\t_\t_\t_

"""


@pytest.fixture
def write(tmp_path):
    def write(content, name="text"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def test_a_corpus_takes_words_as_given():
    corpus = Corpus.from_sentences([["The", "a b"], [], ("the", "the", "The", "the")])
    assert corpus.vocabulary == ("the", "The", "a b")
    assert corpus.words.tolist() == [1, 2, 0, 0, 1, 0] and corpus.lengths.tolist() == [2, 4]
    lengths = corpus.map(lambda word: word[0].lower() == "t")
    assert lengths.vocabulary == ("True", "False") and lengths.words.tolist() == [0, 1, 0, 0, 0, 0]


@pytest.mark.parametrize(
    ("sentences", "message"),
    [([], "no words"), (["the dog"], "sentence 1 is one string"), ([["a"], [3]], "2 holds 3")],
)
def test_bad_sentences(sentences, message):
    with pytest.raises(InputError, match=message):
        Corpus.from_sentences(sentences)


@pytest.mark.parametrize("text", [PLAIN, CONLLU], ids=["plain", "conllu"])
@pytest.mark.parametrize("saved_as", SAVED_AS)
def test_a_file_reads_the_same_however_it_was_saved(write, text, saved_as):
    clean, document = read(write(text, "clean")), read(write(SAVED_AS[saved_as](text)))
    assert document.sentences == SENTENCES
    assert (document.gold, document.conllu) == (clean.gold, clean.conllu)


def test_a_legacy_code_page_is_not_guessed(write):
    path = write(f"ok\r\n{PLAIN}".encode("cp1252"))
    with pytest.raises(InputError, match=r"line 2: byte 0xc7 is not utf-8.*--encoding"):
        read(path)
    assert read(path, "cp1252").sentences[1:] == SENTENCES


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "has no words"),
        (" \n\n", "has no words"),
        (gzip.compress(PLAIN.encode(), mtime=0)[:-9], "damaged or cut-off"),
        (b"a\0\0\0b", "NUL bytes"),
        (CONLLU.replace("\tNUM", ""), "line 10: CoNLL-U has 10 .* has 9"),
        (CONLLU.replace("3.1", "x"), "line 6: 'x' is not a token id"),
        (CONLLU.replace("\n\n1", "\n1"), "line 8: a new sentence needs a blank line"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(write, content, message):
    with pytest.raises(InputError, match=f"text.*{message}"):
        read(write(content))


def test_several_files_keep_their_order_and_their_gold_tags(write):
    document = read([write("a b\n", "first"), write(CONLLU, "second")])
    assert document.sentences == [["a", "b"], *SENTENCES]
    assert document.gold == {"upos": ["_", "_", "SYM", "PRON", "VERB", "_", "ADP", "NUM"]}


def test_classes_are_added_and_nothing_else_changes(write):
    written = "".join(with_classes(read(write(CONLLU)), range(6)))
    for before, after in zip(CONLLU.split("\n"), written.split("\n"), strict=True):
        assert before.split("\t")[:9] == after.split("\t")[:9]
    assert [token["misc"] for token in conllu.parse(written)[0]] == [
        {"Class": "0"},
        None,
        {"SpaceAfter": "No", "Class": "1"},
        {"Gloss": "goes", "Class": "2"},
        None,
        {"Class": "3"},
    ]


@needs_shared
def test_a_published_treebank_reads_as_the_conllu_package_reads_it():
    path = SHARED / "raw" / "en_ewt-ud-dev.conllu"
    parsed = [
        s.filter(id=lambda id_: isinstance(id_, int)) for s in conllu.parse(path.read_text("utf-8"))
    ]
    document = read(path)
    assert document.sentences == [[token["form"] for token in sentence] for sentence in parsed]
    assert document.gold["upos"] == [token["upos"] for sentence in parsed for token in sentence]


@seeded
@given(st.binary(max_size=40) | st.text("1\t_a#\n\r -.", max_size=60).map(str.encode))
def test_any_bytes_give_words_or_a_clear_error(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "bytes"
    path.write_bytes(content)
    try:
        document = read(path)
    except InputError as error:
        assert str(path) in str(error)
    else:
        path.write_text("".join(with_classes(document, range(99))), "utf-8", newline="")
        assert read(path).sentences == document.sentences


def test_the_demo_is_prose():
    sentences = read("demo").sentences
    assert 35_000 < sum(map(len, sentences)) < 70_000
    assert not any(word in ("::=", ">>>") for sentence in sentences for word in sentence)


CASED = [["The", "dog", "saw", "the", "Bill"], ["“", "The", "bill", "Bill"], ["Bill", "x"], ["Zoe"]]


@pytest.mark.parametrize(
    ("case", "first_words"),
    [
        ("auto", ["the", "the", "Bill", "Zoe"]),
        ("keep", ["The", "The", "Bill", "Zoe"]),
        ("lower", ["the", "the", "bill", "zoe"]),
    ],
)
def test_case(case, first_words):
    casing = Casing.learn(case, NumberedText.of(CASED))
    seen = casing.apply(CASED)
    assert [seen[0][0], seen[1][1], seen[2][0], seen[3][0]] == first_words
    assert seen[0][-1] == ("bill" if case == "lower" else "Bill")
    assert casing.apply(CASED, {word for words in seen for word in words}) == seen


def test_new_text_is_folded_by_the_vocabulary():
    casing = Casing.learn("auto", NumberedText.of(CASED))
    assert casing.apply([["Dog", "Dog"], ["İyi"], ["Ann"]], {"dog", "iyi"}) == [
        ["dog", "Dog"],
        ["iyi"],
        ["Ann"],
    ]


def test_decomposed_accents_are_the_same_word():
    assert Casing("keep").apply([[unicodedata.normalize("NFD", "Ça")]]) == [["Ça"]]


def test_a_function_is_applied_anew_unless_it_is_pure():
    corpus, table = Corpus.from_sentences([["a", "b"]]), {"a": 1, "b": 1}
    assert corpus.map(table.get).vocabulary == ("1",)
    table["b"] = 2
    assert corpus.map(table.get).vocabulary == ("1", "2")
    assert corpus.map(upper := pure(lambda word: word.upper())) is corpus.map(upper)


@seeded
@given(st.lists(st.lists(st.sampled_from(["a", "A", "b", "B", "“", "É", "é"]), max_size=4)))
def test_numbered_text_is_folded_and_ranked_as_lists_would_be(sentences):
    kept, casing = [words for words in sentences if words], Casing("auto", frozenset("AÉ"))
    folded = [list(words) for words in kept]
    for words in folded:
        first = next((place for place, word in enumerate(words) if word.isalpha()), 0)
        words[first] = words[first].lower() if words[first] in "AÉ" else words[first]
    if kept:
        text = casing.fold(NumberedText.of(sentences)).by_frequency()
        counts = Counter(word for words in folded for word in words)
        assert list(text.sentences()) == folded
        assert text.forms == [word for word, _ in counts.most_common()]


def test_a_text_of_many_blocks_is_read_and_written_whole(tmp_path):
    rng = np.random.default_rng(0)
    lines = [" ".join(f"w{n}" for n in rng.integers(999, size=size)) for size in range(1, 800)]
    (tmp_path / "text").write_text("\n\n".join(lines))
    document = read(tmp_path / "text", format="text")
    rows = (
        "".join(f"{n}\t{word}" + "\t_" * 8 + "\n" for n, word in enumerate(line.split(), 1))
        for line in lines
    )
    assert document.conllu == "\n".join([*rows, ""])
    assert document.where(798).endswith("line 1597")
