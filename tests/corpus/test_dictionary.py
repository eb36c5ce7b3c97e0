"""Dictionaries as people type them, and the lexicons of their tools."""

import re

import pytest
from helpers import SAVED_AS

import ppl_pos
from ppl_pos import InputError
from ppl_pos.corpus.dictionary import read_dictionary
from ppl_pos.fitting.grid import Cell, CellReader


@pytest.fixture
def write(tmp_path):
    def write(content, name="text"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    "text",
    [
        "# a comment\nçà\tDET\nrun NOUN VERB\n#\tSYM\n:  PUNCT\n",
        "çà DET\n\nrun\tNOUN\t\nrun\tVERB NOUN\n#\tSYM\n:\tPUNCT",
        '"Word"\t"Tags"\n"çà"\t"DET"\n"run"\t"NOUN VERB"\n"#"\t"SYM"\n":"\t"PUNCT"\n',
        "My words\n\ntags\tword\nDET\tçà\nNOUN VERB\trun\nSYM\t#\nPUNCT\t:\n",
        "word;tags\nçà;DET\nrun;NOUN VERB\n#;SYM\n;\n:;PUNCT\n",
        "DET: çà\nNOUN: run\nVERB:\trun\nSYM: #\nPUNCT: :\n",
    ],
)
@pytest.mark.parametrize("saved_as", ["utf-8", "bom", "utf-16", "crlf", "trailing spaces"])
def test_dictionary(write, text, saved_as):
    expected = {"çà": ["DET"], "run": ["NOUN", "VERB"], "#": ["SYM"], ":": ["PUNCT"]}
    assert read_dictionary(write(SAVED_AS[saved_as](text))) == expected


TAGGED = "the\tDET\nferry\tNOUN\nfollows\tVERB\n"
ENTRIES = {"the": ["DET"], "ferry": ["NOUN"], "follows": ["VERB"]}
is_word = {*ENTRIES, "Word", "mot", "词", "My", "a", "."}.__contains__


@pytest.mark.parametrize(
    "heading",
    [
        "Word\tKind of word",
        "mot\tcatégorie",
        "词\t词性",
        "Слово\tдля чего",
        "PALABRA\tCLASE",
        "palabra\tPOS",
        "كلمة\tقسم الكلام",
        "My words",
        "Lexique",
        "My first list\nof 2024\n\nWort\tWortart",
        "Wort\tWortart\n単語\t品詞",
    ],
)
@pytest.mark.parametrize("separator", "\t;,")
def test_a_heading_in_any_words_is_skipped_and_reported(write, heading, separator):
    text = f"{heading}\n{TAGGED}".replace("\t", separator)
    with pytest.warns(UserWarning, match="skipped as a title or header: line 1") as said:
        assert read_dictionary(write(text), None, is_word) == ENTRIES
    assert len(said) == 1


@pytest.mark.parametrize(
    ("text", "expected", "message"),
    [
        (TAGGED, ENTRIES, None),
        ("unicorn\tX\n" + TAGGED, {"unicorn": ["X"]} | ENTRIES, None),
        ("Paris\tNOUN\n" + TAGGED, {"Paris": ["NOUN"]} | ENTRIES, None),
        (".\t.\n" + TAGGED, {".": ["."]} | ENTRIES, None),
        ("x: unicorn\ndet: the", {"unicorn": ["x"], "the": ["det"]}, None),
        ("Vowels: a e\nstop: p", {"a": ["Vowels"], "e": ["Vowels"], "p": ["stop"]}, None),
        ("a\tDet\n" + TAGGED, {"a": ["Det"]} | ENTRIES, "line 1 .* is read as an entry"),
        ("mot\tsorte\nthe\tdet", {"mot": ["sorte"], "the": ["det"]}, "is read as an entry"),
        ("mot\tsorte", {"mot": ["sorte"]}, "is read as an entry"),
        ("palabra\tclase\nthe\tdet", {"the": ["det"]}, "skipped"),
        ("Wort Wortart\n" + TAGGED.replace("\t", " "), ENTRIES, "skipped"),
        ("Classe: mots\nDET: the\nNOUN: ferry\nVERB: follows", ENTRIES, "skipped"),
        ("DET\tthe\nNOUN\tferry\nVERB\tfollows", ENTRIES, "second column"),
        ("Wortart\tWort\nDET\tthe\nNOUN\tferry\nVERB\tfollows", ENTRIES, "second column.*skipped"),
        ("word\ttags\nWort\tWortart\n" + TAGGED, {"Wort": ["Wortart"]} | ENTRIES, None),
    ],
)
def test_a_first_row_in_doubt_is_reported(write, recwarn, text, expected, message):
    assert read_dictionary(write(text), None, is_word) == expected
    said = " ".join(str(warning.message) for warning in recwarn)
    assert re.search(message, said) if message else not said


def test_a_fit_and_a_grid_know_a_header_by_their_text(write):
    text = write("the ferry follows\nthe ferry\n")
    dictionary = write("palabra\tclase\nthe\tdet\nferry\tnoun\n", "words.tsv")
    with pytest.warns(UserWarning, match="skipped"):
        run = ppl_pos.fit(text, model="exchange", dictionary=dictionary, progress=False)
    assert run.class_names == ("det", "noun")
    options = {"dictionary": dictionary.name, "model": "exchange"}
    cell = Cell("toy", "model", 0, (text.name,), None, options)
    with pytest.warns(UserWarning, match="skipped"):
        spec, _ = CellReader(*[text.parent] * 3).read(cell).make.args
    assert spec.dictionary == {"the": [0], "ferry": [1]} and spec.class_names == ("det", "noun")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\n", "no entries"),
        ("a DET\nthe,DET\n", "line 2: expected a word and then its classes"),
        ("a DET\nNOUN: dog\n", "line 2: .*use one form"),
        ("run\tNOUN\t17\n", "line 1: a third column"),
        ("run NOUN,VERB\n", "line 1: separate the classes with spaces"),
    ],
)
def test_a_bad_dictionary(write, text, message):
    with pytest.raises(InputError, match=message):
        read_dictionary(write(text))


def said_by(recwarn):
    return " ".join(str(warning.message) for warning in recwarn)


@pytest.mark.parametrize(
    ("cells", "last", "message"),
    [
        (["Noun", "Intransitive verb", "Transitive verb"], ["Transitive verb"], None),
        (["Verb", "Auxiliary verb"], ["Auxiliary verb"], None),
        (["noun", "Transitive verb, noun"], ["Transitive verb", "noun"], None),
        (["n ; adj", "v tr"], ["v tr"], None),
        (["NOUN, ADJ", "NOUN VERB"], ["NOUN", "VERB"], None),
        (["verb", "transitive verb"], ["transitive verb"], "is read as one tag"),
        (["nombre", "verbo transitivo"], ["verbo transitivo"], "is read as one tag"),
        (["nombre", "nombre adjetivo"], ["nombre", "adjetivo"], "is read as several tags"),
        (["nombre", "adjetivo", "nombre adjetivo"], ["nombre", "adjetivo"], None),
        (["DT", "NNP VBZ"], ["NNP", "VBZ"], None),
        (["det", "n v"], ["n", "v"], None),
        (["noun", "adjective verb"], ["adjective", "verb"], None),
        (["Noun", "Noun Adjective"], ["Noun", "Adjective"], None),
        ([":", ", :"], [",", ":"], None),
    ],
)
def test_a_cell_has_one_tag_of_two_words_or_two_tags(write, recwarn, cells, last, message):
    rows = "".join(f"w{number}\t{cell}\n" for number, cell in enumerate(cells))
    assert [*read_dictionary(write(f"word\ttags\n{rows}")).values()][-1] == last
    assert re.search(message, said_by(recwarn)) if message else not recwarn


ROWS = [
    ("tamu", "n", "crow, jay"),
    ("kelo", "n", "oar"),
    ("lakan", "v", ""),
    ("dai", "n", "age"),
]


@pytest.mark.parametrize(
    ("heading", "row", "message"),
    [
        ("word\tpos\tgloss", "{0}\t{1}\t{2}", None),
        ("Lexicon,2024\nID,Gloss,Headword,Part_Of_Speech", '7,"{2}",{0},{1}', None),
        ("Lexeme Form;Class;Grammatical Info.;Gloss", "{0};III;{1};{2}", None),
        ("\tword\ttags", "\t{0}\t{1}", None),
        ("", "\t{0}\t{1}\t\t", None),
        ("", "{0}\t{1}\t{2}", "from column 1, and the tags from 2"),
        ("glosa\tpalabra\tclase", "{2}\t{0}\t{1}", "column 2, and the tags from 3.*skipped"),
    ],
)
def test_a_table_may_have_further_columns(write, recwarn, heading, row, message):
    text = "\n".join([heading, *(row.format(*cells) for cells in ROWS)])
    expected = {word: [tag] for word, tag, _ in ROWS}
    assert read_dictionary(write(text), None, expected.__contains__) == expected
    assert re.search(message, said_by(recwarn)) if message else not recwarn


@pytest.mark.parametrize(
    "text",
    [
        "a\tN\tV\nb\tN\tADJ\nc\tV\tN\nd\tN\n",
        "word\ttags\na\tN\tV\n",
        "a\tn\tm\nb\tn\tf\nc\tv\tm\nd\tn\tf\n",
    ],
)
def test_a_third_column_that_may_hold_tags_is_refused(write, text):
    with pytest.raises(InputError, match="a third column"):
        read_dictionary(write(text))


@pytest.mark.parametrize("blank", ["kelo\t", "kelo"])
@pytest.mark.parametrize("header", ["word\ttags\n", ""])
def test_a_blank_cell_is_reported_and_left_out(write, header, blank):
    with pytest.warns(match="1 of its 4 entries are left out .* 'kelo'"):
        entries = read_dictionary(write(f"{header}tamu\tn\n{blank}\nlakan\tv\ndai\tn\n"))
    assert entries == {"tamu": ["n"], "lakan": ["v"], "dai": ["n"]}


def test_a_table_may_be_a_workbook(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in [("Headword", "POS", "Gloss"), *ROWS]:
        book.active.append(row)
    book.save(tmp_path / "words.xlsx")
    assert read_dictionary(tmp_path / "words.xlsx") == {word: [tag] for word, tag, _ in ROWS}


def test_quotes_belong_to_a_word_that_the_text_has_with_them(write):
    path = write('word\ttags\n"a"\tX\n","\tP\n"\tP\n')
    assert list(read_dictionary(path, None, {'"a"', ","}.__contains__)) == ['"a"', ",", '"']


def form(text, lang="qaa"):
    return f'<form lang="{lang}"><text>{text}</text></form>'


def sense(tag, inside=""):
    return f'<sense><grammatical-info value="{tag}"/>{inside}</sense>'


LIFT = f"""<?xml version="1.0" encoding="UTF-8"?>
<!-- exported -->
<lift version="0.13">
<header><fields><field tag="Plural">{form("note")}</field></fields></header>
<entry id="t"><lexical-unit>{form("tamú")}{form("t.wav", "qaa-Zxxx-x-audio")}</lexical-unit>
  <pronunciation>{form("tamuu")}</pronunciation><variant>{form("ta<span>m</span>o")}</variant>
  {sense("Noun", '<reversal><grammatical-info value="Name"/></reversal>')}</entry>
<entry><lexical-unit>{form("laka-")}</lexical-unit><citation>{form("lakan")}</citation>
  {sense("Transitive verb", '<subsense><grammatical-info value="Noun"/></subsense>')}</entry>
<entry><lexical-unit>{form("tami")}</lexical-unit>
  <relation type="_component-lexeme" ref="t"><trait name="variant-type" value="Plural"/></relation>
</entry>
<entry><lexical-unit>{form("kelo")}</lexical-unit><sense/>
  <relation type="Synonyms" ref="t"/></entry>
<entry><lexical-unit>{form("ngaka")}</lexical-unit><trait name="morph-type" value="suffix"/>
  {sense("Verb")}</entry>
<entry><lexical-unit>{form("=na")}</lexical-unit>{sense("Particle")}</entry>
<entry><lexical-unit>{form("tamu kelo")}</lexical-unit>{sense("Idiom")}</entry>
<entry dateDeleted="2020-01-01"><lexical-unit>{form("old")}</lexical-unit>{sense("Noun")}</entry>
</lift>
"""
MDF = r"""\_sh v3.0  400  MDF 4.0

\lx tamú
\va tamo; tami2
\ps Noun
\xv na tamu
lakan
\lx laka-
\lc lakan
\sn 1
\ps Transitive
verb
\se lakan kelo
\ps Idiom
\sn 2
\ps Noun
\lx kelo
\ps
\se =na
\ps Particle
\sn 1
\sn 2
\ps Particle
\lx -ngaka
\ps sfx
\lx -ka
\ps Verb
"""


@pytest.mark.parametrize("text", [LIFT, MDF, MDF.partition("\n")[2]], ids=["LIFT", "MDF", "bare"])
@pytest.mark.parametrize("saved_as", ["utf-8", "utf-16", "crlf"])
def test_a_lexicon_gives_words_and_stems_but_no_affixes(write, text, saved_as):
    with pytest.warns(match="1 of its [78] entries are left out .* 'kelo'"):
        entries = read_dictionary(write(SAVED_AS[saved_as](text)), None, "na".__eq__)
    noun, both = ["Noun"], ["Transitive verb", "Noun"]
    assert entries == {
        "tamú": noun, "tamo": noun, "tami": noun, "laka-": both, "lakan": both, "na": ["Particle"],
    }  # fmt: skip


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LIFT[:-30], "line 19: bad or cut-off XML"),
        ("<lift version='0.13'/>", "has no entries"),
        ("\\lx tamu\n\\ge heron\n", r"markers \\lx, \\ge, and a Toolbox dictionary needs"),
        ("\\_sh v3.0 400 Text\n\\tx na tamu\n\\ps det n\n", r"needs \\lx"),
        ("word,gloss,pos\ntamu,crow, jay,n\n", "line 2: the row has more cells than the header"),
        ("word\tpos\ntamu\t\n", "no entries with a part of speech"),
    ],
)
def test_a_bad_lexicon(write, text, message):
    with pytest.raises(InputError, match=message):
        read_dictionary(write(text))


def test_a_lexicons_cells_may_hold_variants_numbers_and_placeholders(write):
    rows = ['"tamu, tamo",n', "lakan (old),v", "pasu¹,n", "ma²,n", "sulo,N/A", "gei,N"]
    path = write("headword,pos,gloss\n" + "".join(f"{row},x\n" for row in rows), "a.csv")
    with pytest.warns(UserWarning) as caught:
        found = read_dictionary(path, is_word={"pasu", "ma", "ma²"}.__contains__)
    assert list(found) == ["tamu", "tamo", "lakan", "pasu", "ma²", "gei"]
    messages = " ".join(str(warning.message) for warning in caught)
    assert "such as 'sulo'" in messages and "both 'N' and 'n'" in messages


def test_a_suffix_of_lift_is_not_the_word_that_is_spelled_alike(write):
    entry = (
        "<entry><lexical-unit><form lang='x'><text>{}</text></form></lexical-unit>"
        "<trait name='morph-type' value='{}'/><sense><grammatical-info value='V'/></sense></entry>"
    )
    entries = (
        entry.format("na", "suffix") + entry.format("ke", "suffix") + entry.format("go", "stem")
    )
    found = read_dictionary(write(f"<lift>{entries}</lift>"), is_word={"na", "-ke"}.__contains__)
    assert list(found) == ["-ke", "go"]


def test_a_subclass_after_a_space_is_doubted(write):
    with pytest.warns(UserWarning, match="'v tr' is read as several tags"):
        read_dictionary(write("word\tpos\nlakan\tv\nsuwan\tv tr\n"))
