"""Reading Toolbox's interlinear texts, and adding a field to them, which NLTK must then find."""

import io
import re
import unicodedata

import pytest
from fieldwork_files import sample, shown, tagged_copy
from nltk.toolbox import StandardFormat

from ppl_pos.corpus.formats.base import FileSample
from ppl_pos.corpus.formats.toolbox import looks_like_toolbox
from ppl_pos.corpus.reading import read
from ppl_pos.corpus.tokenizer import tokenizing

pytestmark = pytest.mark.filterwarnings("ignore:the text is raw prose")

WIDTHS = {
    "characters": len,
    "bytes": lambda text: len(text.encode()),
    "letters": lambda text: sum(not unicodedata.combining(sign) for sign in text),
}
# Counting cannot match these: a compound, a word without analysis, and a tag of two words.
COLUMNS = [
    [("ŋa\u0301ŋa", "ŋa\u0301ŋa", "det"), ("tɛmukɛ", "tɛmu", "n"), ("", "-kɛ", "sfx")],
    [("ʔɔʔɔ", "ʔɔʔɔ", ""), ("kɛlɔpasu", "kɛlɔ", "n"), ("", "pasu", "n"), ("ɛ", "ɛ", "part")],
    [("Zɔɔra", "Zɔɔra", "n prop"), ("ʃʃʃ", "", ""), ("lakan.", "lakan", "v")],
]


def interlinear(width, markers=("tx", "mb", "ps")):
    """One record, wrapped into three bundles."""
    text = "\\_sh v3.0  400  Text\n\n\\ref 1\n"
    for columns in COLUMNS:
        for row, marker in enumerate(markers):
            cells = (c[row] + " " * (max(map(width, c)) + 3 - width(c[row])) for c in columns)
            text += f"\\{marker} {''.join(cells)}\n"
        text += "\n"
    return text + "\\ft The herons of\nZora sleep.\n"


def test_a_failed_parse_is_no_tag():
    sentences = shown(sample("toolbox-stars.txt"))
    assert sentences[0] == "na/det kelo/n fou/adj suwan/v ti/det pasu/n Zora ."
    assert "*" not in "".join(sentences)


def test_morphemes_keep_their_tags():
    text = sample("toolbox-morphemes.txt")
    stems = ("tamu", "kelo", "wiri", "pasu")
    assert shown(text, "toolbox:mb:ps") == [f"na/det {s}/n -ke/-pl laka/v -ni/-pst" for s in stems]
    assert shown(text.replace("\\mb", "\\x"), "toolbox:x:ps") == shown(text, "toolbox:mb:ps")
    assert shown(text)[0] == "na/det tamuke/n lakani/v"
    starred = "\\tx Zorake lakan\n\\mb *Zora -ke laka - n\n\\ps *** -pl v - aux\n"
    assert shown(starred, "toolbox:mb") == ["Zora -ke/-pl laka/v n/aux"]


def test_quotes_are_split_off_and_apostrophes_stay():
    last = shown(sample("toolbox-tex-quotes.txt"))[-1]
    assert last == "`` Na/det tamu/n lakan/v , '' ti/det kelo/n mipan/v ."
    assert shown("\\tx `Na ta: 'ela ka' lakan.' kelo.\n") == ["` Na ta: 'ela ka' lakan . ' kelo ."]
    assert shown("\\tx `ela ka'' lakan.\n") == ["`ela ka'' lakan ."]


def test_a_sign_that_is_named_as_a_letter_stays():
    text = "\\tx !ana kelo? lakan.\n\\ps det n v\n"
    assert shown(text) == ["!ana/det kelo/n ? lakan/v ."]
    with tokenizing("?", {"a."}):
        assert shown(text) == ["!ana/det kelo?/n lakan/v ."]


@pytest.mark.parametrize("unit", WIDTHS)
@pytest.mark.parametrize("markers", [("tx", "mb", "ps"), ("t", "m", "pos")])
def test_columns_show_whose_tag_each_is(unit, markers):
    assert shown(interlinear(WIDTHS[unit], markers)) == [
        "ŋa\u0301ŋa/det tɛmukɛ/n ʔɔʔɔ kɛlɔpasu/n ɛ/part Zɔɔra/n prop ʃʃʃ lakan/v ."
    ]


def test_columns_may_be_counted_from_the_margin():
    assert shown("\\t   na  Zora lakan\n\\pos det      v\n") == ["na/det Zora lakan/v"]


@pytest.mark.parametrize(
    "text",
    [
        "\\tx na tamuke\nlakan\n\\mb na tamu -ke\nlakan\n\\ps det n pl\nv\n",
        "\\tx na tamuke lakan\n\\mb na tamu -ke\n\\ps det n pl\n\\mb lakan\n\\ps v\n",
        "\\tx na tamuke lakan\n\\mb na tamu -ke lakan\n\\ps det n v\n",
    ],
)
def test_lines_that_are_wrapped_or_not_in_columns(text):
    assert shown(text) == ["na/det tamuke/n lakan/v"]
    assert shown(tagged_copy(text), "toolbox:tx:ppl-pos") == ["na/NA tamuke/TAMUKE lakan/LAKAN"]


def test_the_translation_and_glosses_are_kept_beside_the_words():
    text = "\\tx tamuke\n\\mb tamu -ke\n\\ge old|heron -PL\n\\ft Old\nherons.\n"
    assert read(io.StringIO(text)).conllu == (
        "# translation = Old herons.\n1\ttamuke" + "\t_" * 7 + "\tGloss=old/heron-PL\n\n"
    )


@pytest.mark.parametrize(
    "text",
    [
        "\\id MRK toy\n\\c 1\n\\p\n\\v 1 Na kelo.\n\\p\n\\v 2 Ti pasu.\n",
        "\\id FRT\n\\h Na\n" + "\\s Na\n\\p Ti\n" * 2,
    ],
)
def test_usfm_is_not_toolbox(text):
    assert not looks_like_toolbox(FileSample(text))


@pytest.mark.parametrize("unit", WIDTHS)
def test_a_copy_has_a_tag_in_the_column_of_each_word(unit):
    def starts(line):
        return [WIDTHS[unit](line[: word.start()]) for word in re.finditer(r"\S+", line)]

    reader = StandardFormat()
    reader.open_string(tagged_copy(interlinear(WIDTHS[unit]), label=lambda word: word[:2]))
    fields = list(reader.fields())
    assert [marker for marker, _ in fields[2:]] == ["tx", "mb", "ps", "ppl-pos"] * 3 + ["ft"]
    for (_, words), (_, tags) in zip(fields[2::4], fields[5::4], strict=False):
        assert tags.split() == [word[:2] for word in words.split()]
        assert starts(tags) == starts(words)


def test_long_tags_keep_their_order_and_a_second_tagging_keeps_the_first():
    text = sample("toolbox-tex-quotes.txt")
    copy = tagged_copy(tagged_copy(text, label=lambda word: f"tag of {word}"))
    assert copy.splitlines()[-2:] == [
        "\\ppl-pos tag_of_Na tag_of_tamu tag_of_lakan tag_of_ti tag_of_kelo tag_of_mipan",
        "\\ppl-pos-2 NA    TAMU  LAKAN     TI   KELO  MIPAN",
    ]
    assert (
        shown(copy, "toolbox:tx:ppl-pos")[2] == "ti/tag_of_ti pasu/tag_of_pasu lakan/tag_of_lakan ."
    )
