"""Adding a column of tags to a table, which the csv module must then find."""

import csv
import io

import pytest
from fieldwork_files import shown, tagged_copy

pytestmark = pytest.mark.filterwarnings("ignore:the text is raw prose")

TOKENS = [("na", "DET"), ("kelo", "NN"), ("fou", "ADJ"), ("lakan", "VB"), (".", "PUNCT")]
SENTENCES = ["na kelo fou lakan .", "ti pasu suwan na hani .", "na tamu gei mipan ."] * 2


def rows(text, separator=","):
    return list(csv.reader(io.StringIO(text), delimiter=separator))


def by_token(pattern, end="\n"):
    sentence = "".join(pattern.format(n + 1, *token) + "\n" for n, token in enumerate(TOKENS))
    return (sentence + end) * 6


def by_sentence(pattern):
    return "".join(pattern.format(n + 1, text) + "\n" for n, text in enumerate(SENTENCES))


@pytest.mark.parametrize(
    ("text", "separator", "column", "format"),
    [
        ("id,word,pos\n" + by_token("{},{},{}", ",,\n"), ",", 1, None),
        ("word\ttag\n" + by_token("{1}\t{2}"), "\t", 0, None),
        ("Nr;Sentence\n" + by_sentence("{};{}"), ";", 1, None),
        ("nummer\tsatz\n" + by_sentence("{}\t{}"), "\t", 1, None),
        ("text\n" + by_sentence('"{1}"'), ",", 0, None),
        ("id,text,note\n" + by_sentence('{},"{}","two\nlines"') + "7,na hani .\n", ",", 1, None),
        ("id|text|note\n" + by_sentence("{}|{}|a") + "7|na hani .|a||\n", "|", 1, "table:text"),
    ],
)
def test_a_header_names_the_new_column(text, separator, column, format):
    header, *below = rows(tagged_copy(tagged_copy(text, format), format, str.title), separator)
    assert header[-2:] == ["ppl-pos", "ppl-pos-2"]
    for cells in filter(any, below):
        assert len(cells) == len(header)
        assert cells[-2:] == [cells[column].upper(), cells[column].title()]


@pytest.mark.parametrize(
    ("text", "separator", "column"),
    [
        (by_token("{1}"), "\t", 0),
        ("# a comment\n" + by_token("{1}\t{2}"), "\t", 0),
        (by_token("{}\t{}\t{}"), "\t", 1),
        (by_token("{1} {2}"), " ", 0),
        (by_token("{1},{2}"), ",", 0),
        (by_sentence("{1}\tnews"), "\t", 0),
    ],
)
def test_without_a_header_each_cell_says_whose_it_is(text, separator, column):
    copy = tagged_copy(tagged_copy(text), label=lambda _: 'a,"b')
    for old, new in zip(text.split("\n"), copy.split("\n"), strict=True):
        if old[:1] in "#":
            assert new == old
            continue
        cells, words = rows(new, separator)[0], old.split(separator)[column].split()
        assert cells == [
            *old.split(separator),
            f"ppl-pos={' '.join(words).upper()}",
            "ppl-pos-2=" + " ".join(['a,"b'] * len(words)),
        ]


def test_a_spreadsheet_parts_sentences_with_empty_cells():
    sentences = shown("id,word,pos\n" + by_token("{},{},{}", ",,\n"))
    assert sentences == ["na/DET kelo/NN fou/ADJ lakan/VB ./PUNCT"] * 6


def test_the_new_column_is_read_only_if_it_is_named():
    copy = tagged_copy(by_token("{1}"))
    assert shown(copy)[0] == "na kelo fou lakan ."
    assert shown(copy, "columns:1:2")[0] == "na/NA kelo/KELO fou/FOU lakan/LAKAN ./."


def test_words_that_had_to_be_split_get_a_column_and_no_cell_is_a_formula():
    text = 'My texts\n\nid,text\n1,"Na kelo, fou lakan. Ti pasu."\n2,\n'
    copy = tagged_copy(text, label=lambda word: f"={word} x")
    assert rows(copy)[:3] == [["My texts"], [], ["id", "text", "ppl-pos-words", "ppl-pos"]]
    assert rows(copy)[3][2] == "Na kelo , fou lakan . Ti pasu ."
    assert rows(copy)[3][3].startswith("'=Na_x =kelo_x") and rows(copy)[4] == ["2", "", "", ""]
    assert shown(copy, "table:ppl-pos-words:ppl-pos")[0].startswith("Na/=Na_x kelo/=kelo_x ,/=,_x")


def test_a_list_of_words_gets_a_list_of_tags():
    text = (
        "ID,Primary_Text,Analyzed_Word,Grammaticality_Judgement\n"
        "1,na kelo,na\\tkelo,\n2,kelo na,kelo\\tna,*\n3,ti pasu,ti\\t\\tpasu,\n"
    )
    added = [cells[-1] for cells in rows(tagged_copy(text, "table:Analyzed_Word"))]
    assert added == ["ppl-pos", "NA\\tKELO", "", "TI\\t\\tPASU"]
