"""Files as other tools write them, each read by the rules of its format.

The samples are in an invented language, and their tags are model-labelled.
"""

import io
import json
import random
import sys
import zipfile
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import pytest

import ppl_pos
from ppl_pos import InputError

FOLDER = Path(__file__).with_name("samples")
PAIRS = [
    [token.split("/") for token in line.split() if not token.startswith(".")]
    for line in (FOLDER / "toy-tagged.txt").read_text().splitlines()[:12]
]
WORDS = [[word for word, _ in pairs] for pairs in PAIRS]
TAGS = [[tag for _, tag in pairs] for pairs in PAIRS]

pytestmark = pytest.mark.filterwarnings("ignore:the text is raw prose")


def read(content, format=None):
    """Takes a sample's name, or what a file holds."""
    if isinstance(content, str) and content in {path.name for path in FOLDER.iterdir()}:
        return ppl_pos.read(FOLDER / content, format=format)
    data = content.encode() if isinstance(content, str) else content
    return ppl_pos.read(io.BytesIO(data), format=format)


def lines(content, format=None):
    return [" ".join(words) for words in read(content, format).sentences]


def sample(name):
    return (FOLDER / name).read_text()


@pytest.mark.parametrize("tab", ["\\t", "\t"])
def test_cldf_lists_are_cut_at_tabs(tab):
    table = sample("cldf-examples.csv").replace("\\t", tab)
    glosses = [[tag.upper() for tag in tags] for tags in TAGS]
    assert read(table) == read(table, "table:Analyzed_Word") == ppl_pos.Text(WORDS, {})
    assert read(table, "cldf:Analyzed_Word:Gloss").gold == {"xpos": glosses}
    assert read(table.replace("Gloss", "Part_Of_Speech")).gold == {"xpos": glosses}


def test_cldf_examples_are_grammatical_and_in_one_language():
    table = (
        "ID,Language_ID,Primary_Text,Grammaticality_Judgement,Text\n"
        "1,toy,na kelo,,A\n2,toy,kelo na,*,A\n3,eng,the dog,,B\n"
    )
    with pytest.raises(InputError, match=r"languages toy, eng: .* table:Primary_Text@toy"):
        read(table)
    assert lines(table, "table:Primary_Text@toy") == ["na kelo"]
    assert lines(table, "table:Primary_Text") == ["na kelo", "the dog"]
    with pytest.raises(InputError, match="no row with the value 'deu'"):
        read(table, "table:Primary_Text@deu")


def test_label_studio_has_its_labels_last():
    assert read("label-studio.conll") == ppl_pos.Text(WORDS[:10], {"xpos": TAGS[:10]})
    partly = "Na -X- _ O\nNew -X- _ B-n\nYork -X- _ I-n\n"
    assert read(partly).gold == {"xpos": [["_", "n", "n"]]}


def needs(library):
    return pytest.mark.skipif(not find_spec(library), reason=f"needs {library}")


@needs("usfmtc")
@pytest.mark.parametrize("format", [None, "usfm", "prose"])
def test_usfm_gives_the_verses_and_the_poetry(format):
    assert lines("book.usfm", format) == [
        "Na kelo fou suwan ti pasu .", "Na hani fou suwan na hani .", "Ti pasu lakan .",
        "Na tamu gei lakan .", "Poem hani fou suwan .", "Poem sulo gei beran .", "Na tamu lakan .",
    ]  # fmt: skip


BOOK = r"""\id MAT An English remark
\mt1 Matiu
\ip An introduction.
\c 1
\s1 A heading
\r (Luke 3:23)
\p
\v 1 \wj Na \+w kelo|lemma="kel" strong="G1"\+w* fou,\wj*\x - \xo 1:1 \xt Gen 5:1\x*
\v 2-3 \va 4\va* suwan \nd ti\nd*~pasu: \fig A boat|src="a.jpg" ref="1:2"\fig*
\q1 \zaln-s |x-lemma="x"\*\w hani|x-occurrence="1"\w*\zaln-e\* lakan,
\q2 sulo beran. \rq Isa 7:14\rq*
\s5
\s Another heading
\v 4 Ti tamu
\li1 remi toren.
"""


@needs("usfmtc")
def test_a_sentence_runs_over_verses_and_leaves_out_all_else():
    book = ["Na kelo fou , suwan ti pasu : hani lakan , sulo beran .", "Ti tamu", "remi toren ."]
    assert lines(BOOK) == book and lines(BOOK * 2) == book * 2
    assert lines("\\c 1\n\\v 1 na kelo\n\\v 2 ti pasu\n") == ["na kelo", "ti pasu"]
    with pytest.raises(InputError, match=r"\\x that starts '1:1 Gen.* not closed before verse 2-3"):
        read(BOOK.replace(r"\x*", ""))


@needs("usfmtc")
@pytest.mark.parametrize(
    "marker", ["\\v 2\xa0", "\\v\xa02 ", "\\v 2", "\\v 2a ", "\\v 2-3", "\\v 2\n", "\\v2 "]
)
def test_a_verse_keeps_its_first_word(marker):
    assert lines(f"\\c 1\n\\v 1 Na kelo.\n{marker}Ti pasu.\n") == ["Na kelo .", "Ti pasu ."]


def test_usx_is_read_as_usfm_is():
    usx = (
        '<usx version="3.0"><book code="MAT" style="id">A remark</book><para style="s">A heading'
        '</para><para style="p"><verse number="1" style="v"/>Na <note style="f">No.</note>kelo.'
        '<verse eid="MAT 1:1"/></para></usx>'
    )
    assert lines(usx) == ["Na kelo ."]


@needs("pylangacq")
def test_chat_has_its_tags_from_mor():
    text = read("talk.cha")
    assert text.sentences == [[*words, "."] for words in WORDS]
    assert text.gold == {"xpos": [[*tags, "_"] for tags in TAGS]}
    assert read("talk.cha", "chat:BBB").sentences == text.sentences[1::2]
    with pytest.raises(InputError, match="the speakers AAA, BBB"):
        read("talk.cha", "chat:CHI")


@needs("pylangacq")
def test_the_codes_of_chat_are_no_words():
    talk = (
        "@UTF8\n@Begin\n@Participants:\tCHI Child\n"
        "*CHI:\t&-um <na ti> [/] na ke:lo@c (.) la(ka)n'u &=laughs +... \x1510_20\x15\n"
        "%mor:\tdet:art|na n|kelo un#v|lakan~pro|u +...\n%eng:\tthe dog runs\n"
        "@Comment:\tno words\n*CHI:\txxx .\n*CHI:\tti pasu [* s] \u2261 toren ?\n"
        "%mor:\tdet|ti ?\n@End\n"
    )
    with pytest.warns(UserWarning, match="1 %mor lines without one tag a word"):
        text = read(talk)
    assert text.sentences == [["na", "kelo", "lakan'u", "."], ["ti", "pasu", "toren", "?"]]
    assert text.gold == {"xpos": [["det:art", "n", "v", "_"], ["_"] * 4]}


TEI = '<TEI xmlns="http://www.tei-c.org/ns/1.0"><text>{}</text></TEI>'


@pytest.mark.parametrize("format", [None, "xml", "xml:w:pos"])
def test_a_contraction_gives_its_words(format):
    assert read("contractions.xml", format) == ppl_pos.Text(
        [["Vamos", "a", "el", "cine", "."]], {"upos": [["VERB", "ADP", "DET", "NOUN", "PUNCT"]]}
    )
    formless = sample("contractions.xml").replace("norm=", "lemma=")
    assert lines(formless, format) == ["Vamos al cine ."]


@pytest.mark.parametrize("format", [None, "xml", "xml:p", "prose"])
def test_an_edition_gives_the_corrected_text(format):
    assert lines("editorial.xml", format) == ["He went to the market ."]


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("<p>ti <choice>\n<expan>pasu</expan>\n<abbr>p.</abbr>\n</choice>n</p>", ["ti pasun"]),
        ("<p>ti <app><rdg>a</rdg><lem>pasu</lem></app> <app><rdg>b</rdg><rdg>c</rdg></app></p>",
         ["ti pasu b"]),
        ("<p>ti p<subst>\n<del>o</del>\n<add>a</add>\n</subst>su<gap><desc>torn</desc></gap></p>",
         ["ti pasu"]),
        ("<p>ti pa-\n<fw>12</fw><pb/><lb/><hi>su</hi> la<lb/>kan</p>", ["ti pasu la kan"]),
        ('<s><w>ti</w><w>pa\n  <lb break="no"/>su</w><w>\n<m>la</m>\n<m>kan</m>\n</w></s>',
         ["ti pasu lakan"]),
        ("<sp><speaker>A.</speaker><lg><l>Ti pasu,</l><l>na <stage>off</stage>kelo.</l></lg></sp>",
         ["Ti pasu , na kelo ."]),
        ("<lg><l>ti pasu</l><l>na kelo</l></lg>", ["ti pasu", "na kelo"]),
        ("<note>Chair:</note><u><seg>Ti pasu. Na <seg>kelo</seg>.</seg><vocal><desc>Noise</desc>"
         "</vocal><seg>Na hani</seg></u>", ["Ti pasu .", "Na kelo .", "Na hani"]),
        ('<div type="edition"><ab>ti\npasu</ab></div><div type="translation"><p>the dog</p></div>',
         ["ti pasu"]),
        ("<list><item>ti pasu</item><item>na kelo</item></list>", ["ti pasu", "na kelo"]),
    ],
)  # fmt: skip
def test_the_rules_of_tei(body, expected):
    assert lines(TEI.format(f"<front><p>A preface</p></front><body>{body}</body>")) == expected


def test_a_named_element_of_tei_is_read_alone():
    edition = TEI.format("<body><head>One</head><p>ti pasu<note><p>a note</p></note></p></body>")
    assert (lines(edition, "xml:note"), lines(edition, "xml:p")) == (["a note"], ["ti pasu"])


def test_a_language_is_picked_from_within_another():
    speech = '<u><seg>ti pasu</seg><seg xml:lang="en">the dog</seg></u>'
    debate = TEI.format(f'<body xml:lang="toy">{speech}</body>')
    with pytest.raises(InputError, match=r"languages toy, en: .* xml:p@toy"):
        read(debate)
    assert lines(debate, "xml:p@toy") == lines(debate, "xml:seg@toy") == ["ti pasu"]
    quoting = '<body xml:lang="toy"><p>ti pasu</p><lg xml:lang="la"><l>ita est</l></lg></body>'
    assert lines(TEI.format(quoting)) == ["ti pasu", "ita est"]


def test_parlamint_has_its_tags_among_the_features():
    words = '<w pos="Nc" msd="UPosTag=NOUN|Case=Nom">kelo</w><pc pos="Z" msd="UPosTag=PUNCT">.</pc>'
    text = read(TEI.format(f"<body><head>Day one</head><u><seg><s>{words}</s></seg></u></body>"))
    assert text == ppl_pos.Text(
        [["kelo", "."]], {"upos": [["NOUN", "PUNCT"]], "xpos": [["Nc", "Z"]]}
    )


def test_the_element_that_holds_the_tokens_is_a_sentence():
    assert read("chat-posts.xml") == ppl_pos.Text(WORDS[:10], {"xpos": TAGS[:10]})
    chunks = "<a><x><w>ti</w><w>pasu</w></x><x><w>lakan</w></x></a>"
    assert lines(chunks) == ["ti pasu lakan"]


def test_webvtt_gives_what_is_said_once():
    assert lines("rolling.vtt") == ["na kelo lakan", "ti pasu toren"]
    assert lines("cues.vtt") == lines("cues.vtt", "prose") == ["Na kelo lakan .", "Ti pasu toren ."]
    assert lines("WEBVTT\n\n" + "00:01.000 --> 00:02.000\nti pasu\n\n" * 2) == ["ti pasu"] * 2


@pytest.mark.parametrize("format", [None, "prose", "prose-lines"])
def test_markdown_gives_its_running_text(format):
    assert lines("notes.md", format) == ["Tamu", "Na tamu lakan , ti kelo mipan ."]


def test_the_rest_of_markdown_is_left_out():
    page = (
        "---\ntitle: A title\n---\n- Na _kelo_[^1] `x`\n  lakan.\n- ![A dog](a.png) Ti ~~no~~ pasu."
        "\n\n> Na <b>hani</b> &amp; [sulo][a].\n\n| ti | a |\n|--|--|\n\n[^1]: A note.\n\n[a]: b\n"
    )
    with pytest.warns(UserWarning, match="has tables, which are left out"):
        assert lines(page, "markdown") == ["Na kelo lakan .", "Ti pasu .", "Na hani & sulo ."]


def test_a_wrapped_line_of_markdown_goes_on():
    assert lines("Ti pasu.\n\n- na\n  kelo", "markdown") == ["Ti pasu .", "na kelo"]
    assert lines("ti pasu\nna kelo", "markdown") == ["ti pasu", "na kelo"]


def test_prose_leaves_out_the_markup_around_each_text():
    found = lines("wiki-doc.txt", "prose")
    assert found[:4] == ["Tamu", "Na kelo fou suwan ti pasu .", "Ti kelo gei lakan .", "Tamu"]
    assert found == lines("wiki-doc.txt") and len(found) == 9


def test_webanno_gives_its_words_and_tags():
    assert read("webanno.tsv") == ppl_pos.Text(WORDS[:10], {"xpos": TAGS[:10]})
    layers = (
        "#FORMAT=WebAnno TSV 3.3\n#T_SP=a.Mark|\n#T_SP=a.POS|PosValue|coarseValue\n#T_SP=a.Own|kind"
        "\n\n#Text=a_b ;\n1-1\t0-3\ta\\_b\t*\tN[1]|V[2]\tNOUN\tx\n1-1.1\t0-1\ta\t_\tV\t_\t_\n"
        "1-2\t4-5\t\\;\t_\t\\*\t*\ty\n"
    )
    assert read(layers) == ppl_pos.Text(
        [["a_b", ";"]], {"upos": [["NOUN", "_"]], "xpos": [["N", "*"]]}
    )
    assert read(layers, "webanno:kind").gold == {"xpos": [["x", "y"]]}


def test_labelled_spans_are_tags():
    assert read("doccano.jsonl") == ppl_pos.Text(WORDS[:10], {"xpos": TAGS[:10]})
    text, tags = "Na kelo lakan. Ti pasu.", [["_", "n", "v", "_"], ["np", "np", "_"]]
    spans = [(8, 13, "v"), (3, 8, "n"), (0, 1, "a part"), (15, 22, "np")]
    for record in (
        {"entities": [{"start_offset": a, "end_offset": b, "label": c} for a, b, c in spans]},
        {"label": [{"start": a, "end": b, "text": "x", "labels": [c]} for a, b, c in spans]},
    ):
        assert ppl_pos.read([{"text": text, **record}]).gold == {"xpos": tags}
    assert ppl_pos.read([{"text": text, "mine": spans}], format="json:text:mine").gold == {
        "xpos": tags
    }


def test_a_textgrid_is_refused_by_name():
    with pytest.raises(InputError, match="looks like a Praat TextGrid"):
        read("praat-short.TextGrid")


def test_a_column_of_titles_is_not_taken_for_the_text():
    with pytest.raises(InputError, match=r"such as 'Story 1'.* ID, TEXT, PHRASE, GLOSS: name"):
        read("story-table.tsv")
    assert read("story-table.tsv", "table:PHRASE").sentences == WORDS
    assert set(lines("story-table.tsv", "table")) == {"Story 1", "Story 2"}


def test_titles_in_runs_are_refused_however_many():
    rows = [{"text": f"The story of {n // 9}", "line": " ".join(WORDS[n % 12])} for n in range(99)]
    with pytest.raises(InputError, match=r"repeats a few sentences.* fields text, line"):
        read("\n".join(map(json.dumps, rows)))
    with pytest.raises(InputError, match="repeats a few sentences"):
        ppl_pos.read(rows)
    assert len(lines("\n".join(map(json.dumps, rows[:7])))) == 7


def test_a_table_of_other_columns_is_not_taken_for_text():
    table = sample("cldf-examples.csv").replace("Primary_Text", "Satz").replace(" ", "")
    with pytest.raises(InputError, match="looks like a table: name the column"):
        read(table.replace("happens", " happens"))


def test_punctuation_is_split_from_a_word_with_tone_numbers():
    assert lines("id,text\n1,ma51 nii6 ka2.\n2,ka2 nii6 ma51.\n") == [
        "ma51 nii6 ka2 .",
        "ka2 nii6 ma51 .",
    ]


def test_a_constant_tag_is_refused_until_the_format_is_named():
    columns = "\n\n".join("\n".join(f"{word}\tO\t{tag}" for word, tag in s) for s in PAIRS)
    with pytest.raises(InputError, match=r"every word has the tag 'O'.* it has 3 columns"):
        read(columns)
    assert read(columns, "columns").sentences == WORDS
    assert read(columns, "columns:1:3").gold == {"xpos": TAGS}
    assert lines("ti/X pasu/X\n") == ["ti pasu"]


def saved(save):
    save(file := io.BytesIO())
    return file.getvalue()


@needs("mammoth")
def test_a_word_document_gives_its_paragraphs_as_they_now_stand():
    docx = pytest.importorskip("docx")
    document = docx.Document()
    document.sections[0].header.paragraphs[0].text = "A page header"
    document.add_heading("Tamu")
    paragraph = document.add_paragraph("Na ta")
    paragraph.add_run("mu").bold = True
    for change, tag, text in (("del", "delText", " no"), ("ins", "t", " lakan. Ti kelo\tmipan.")):
        run = f'<w:r><w:{tag} xml:space="preserve">{text}</w:{tag}></w:r>'
        xml = f"<w:{change} {docx.oxml.ns.nsdecls('w')}>{run}</w:{change}>"
        paragraph._p.append(docx.oxml.parse_xml(xml))
    document.add_comment(paragraph.runs, "A comment")
    for cell in document.add_table(1, 2).rows[0].cells:
        cell.text = "a gloss"
    for format in (None, "prose"):
        with pytest.warns(UserWarning, match="has tables"):
            found = lines(saved(document.save), format)
        assert found == ["Tamu", "Na tamu lakan .", "Ti kelo mipan ."]


def workbook(**sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


ROWS = [(n, " ".join(words), " ".join(TAGS[n])) for n, words in enumerate(WORDS)]
TAGGED = ppl_pos.Text(WORDS, {"xpos": TAGS})


def test_a_workbook_is_read_as_a_table():
    header, tokens = ("id", "text", "pos"), [row for pairs in PAIRS for row in (*pairs, ())]
    assert read(workbook(a=[("My texts",), (), header, *ROWS])) == TAGGED
    assert read(workbook(a=[header, *ROWS[:5]], b=[header, *ROWS[5:]])) == TAGGED
    assert read(workbook(a=tokens)) == read(workbook(a=[("word", "tag"), *tokens])) == TAGGED
    assert read(workbook(a=[row[1:2] for row in ROWS])).sentences == WORDS
    assert lines(workbook(a=[header, (1, '" ti_x000D_\npasu , 7 "')])) == ['" ti pasu , 7 "']


def test_the_sheets_of_a_workbook_are_listed():
    book = workbook(About=[("Collected in May",)], Texts=[("nr", "frase", "clase"), *ROWS])
    with pytest.raises(InputError, match="the sheets About, Texts"):
        read(book)
    assert read(book, "xlsx:Texts!frase:clase") == read(book, "table:texts!2:3") == TAGGED
    with pytest.raises(InputError, match="cannot be read as prose"):
        read(book, "prose")


def test_parquet_is_read_as_rows():
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    names = ["adj", "det", "n", "v"]
    features = {"pos": {"_type": "List", "feature": {"_type": "ClassLabel", "names": names}}}
    numbered = arrow.table(
        {"tokens": WORDS, "pos": [list(map(names.index, tags)) for tags in TAGS]},
        metadata={"huggingface": json.dumps({"info": {"features": features}})},
    )
    tokens = [{"sent_id": n, "word": w, "pos": t} for n, s in enumerate(PAIRS) for w, t in s]
    for table in (numbered, arrow.Table.from_pylist(tokens)):
        assert read(saved(partial(parquet.write_table, table))) == ppl_pos.read(table) == TAGGED
    other = saved(partial(parquet.write_table, numbered.rename_columns(["a", "b"])))
    assert read(other, "parquet:a").sentences == WORDS
    with pytest.raises(InputError, match="Parquet that is damaged or cut off"):
        read(other[:-9])


PARTS = [*"<>[]|\\*@%:\t\n 1.", "\\v ", "\\f ", "\\id ", "\\c", "\x15", "é", "</w>", "<w>", "<lb/>"]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("rounds", [3, pytest.param(150, marks=pytest.mark.matrix)])
def test_any_damage_gives_words_or_a_clear_error(rounds):
    rng = random.Random(rounds)
    for text in [BOOK, *(path.read_text() for path in sorted(FOLDER.iterdir()))] * rounds:
        for _ in range(rng.randint(1, 4)):
            start = rng.randrange(len(text) + 1)
            text = text[:start] + rng.choice(PARTS) + text[start + rng.choice([0, 1, 9]) :]
        try:
            found = read(text, rng.choice([None, None, "prose"]))
        except InputError as error:
            assert "the open file" in str(error) or "pip install" in str(error)
        else:
            assert ppl_pos.read(ppl_pos.Text(found.sentences, found.gold)) == found


def test_other_archives_and_damaged_ones_are_refused():
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("a.txt", "ti pasu")
    with pytest.raises(InputError, match="no docx or xlsx: unpack it"):
        read(file.getvalue())
    with pytest.raises(InputError, match="damaged or cut off"):
        read(workbook(a=ROWS)[:-99])


@pytest.mark.parametrize(("name", "library"), [("book.usfm", "usfmtc"), ("talk.cha", "pylangacq")])
def test_a_missing_library_is_named_with_its_extra(name, library, monkeypatch):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match=rf"needs {library}: .* '\.\[formats\]'$"):
        read(name)
