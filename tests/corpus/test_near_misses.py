"""Ordinary input that differs a little from the usual, and must not be misread in silence."""

import io
import json
import warnings

import pytest

import ppl_pos

pytestmark = pytest.mark.filterwarnings("ignore:the text is raw prose")


def read(text, format=None):
    return ppl_pos.read(io.StringIO(text), format=format).sentences


@pytest.mark.parametrize("format", [None, "table:Texto"])
@pytest.mark.parametrize("separator", ",;\t")
def test_rows_may_lack_their_last_empty_cell(separator, format):
    texts = [f"na tamu{'ke' * n} lakan ti pasu" for n in range(12)]
    rows = [[str(n), text, "x"][: 2 + bool(n % 3)] for n, text in enumerate(texts)]
    table = "".join(separator.join(row) + "\n" for row in [["No", "Texto", "Notas"], *rows])
    assert read(table, format) == [text.split() for text in texts]


def test_an_uneven_csv_file_is_never_taken_for_text(tmp_path):
    (path := tmp_path / "a.csv").write_text("No;Texto;Notas\n1;na tamu lakan;x;y\n2\n3;;nada\n")
    with pytest.raises(ppl_pos.InputError, match=r"cells|column"):
        ppl_pos.read(path)


def test_a_tuple_of_words_and_tags_is_a_sentence():
    text = ppl_pos.read([(["The", "dog", "runs"], ["DET", "NOUN", "VERB"]), (["Go"], ["VERB"])])
    assert text.sentences == [["The", "dog", "runs"], ["Go"]]
    assert text.gold == {"upos": [["DET", "NOUN", "VERB"], ["VERB"]]}


def test_a_phrase_of_flex_without_the_writing_system_has_its_baseline():
    word = '<item type="txt" lang="x">lakan</item><item type="txt" lang="ipa">laakan</item>'
    phrases = f"<phrase><words><word>{word}</word></words></phrase>"
    phrases += '<phrase><item type="txt" lang="x">ti pasu</item><words/></phrase>'
    text = f"<paragraphs><paragraph><phrases>{phrases}</phrases></paragraph></paragraphs>"
    text = f"<document><interlinear-text>{text}</interlinear-text></document>"
    assert read(text, "flex:ipa") == [["laakan"], ["ti", "pasu"]]


def test_toolbox_lines_under_a_second_usual_marker_are_counted():
    with pytest.warns(UserWarning, match=r"1 lines of \\t are left out"):
        assert read("\\ref 1\n\\tx na tamu\n\n\\ref 2\n\\t ti pasu\n") == [["na", "tamu"]]


@pytest.mark.parametrize("before", ["\x1b[32m", "> ", "12 "])
def test_a_toolbox_line_with_something_before_its_marker_is_reported(before):
    text = f"\\ref 1\n\\tx na tamu\n\\nt see \\tx below\n\n\\ref 2\n{before}\\tx ti pasu\n"
    with pytest.warns(UserWarning, match=r"1 lines with something before \\tx.* line 6$"):
        assert read(text) == [["na", "tamu"]]


def test_usfm_has_no_titles_of_psalms_and_angle_brackets_are_quotes():
    book = "\\id PSA\n\\c 1\n\\p\n\\v 1 Na <<tamu>>.\n\\c 2\n\\d A title\n\\p\n\\v 1 Ti pasu.\n"
    assert read(book) == [["Na", "“", "tamu", "”", "."], ["Ti", "pasu", "."]]


def test_raised_digits_in_a_word_document_stay_raised(tmp_path):
    import docx

    paragraph = (document := docx.Document()).add_paragraph("na ma")
    paragraph.add_run("51").font.superscript = True
    document.save(tmp_path / "a.docx")
    assert ppl_pos.read(tmp_path / "a.docx", letters="¹⁵").sentences == [["na", "ma⁵¹"]]


def test_a_raw_record_among_tokenized_ones_is_tokenized(ppl, toy_run, toy_folder, tmp_path):
    texts = ["the cats liked a dogs.", "hello , Acme Inc. liked you ?"]
    (tmp_path / "a.jsonl").write_text("".join(json.dumps({"text": t}) + "\n" for t in texts))
    records = map(
        json.loads, ppl("tag", toy_folder, "a.jsonl", "--output", "jsonl")[1].splitlines()
    )
    found = [" ".join(token["text"] for token in record["ppl-pos"][0]) for record in records]
    assert found == ["the cats liked a dogs .", texts[1]]


def test_no_output_takes_the_place_of_an_input(ppl, toy_run, tmp_path):
    toy_run.export("tagger", format="tagger")
    (tmp_path / "a.jsonl").write_text('{"text": "the cats"}\n')
    (tmp_path / "pairs").write_text("a b ||| c d\n")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert "never written to" in ppl("tag", "tagger", "a.jsonl", "--into", "tagger")[0]
    assert "never written to" in ppl("align", "pairs", "--table", "./pairs")[0]
    assert "tagger's file" in ppl("eval", "tagger", "a.jsonl")[0]
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_an_elan_copy_reads_back_with_the_tokens_of_the_original(ppl, toy_run, toy_folder):
    from pympi import Eaf

    eaf = Eaf()
    eaf.remove_tier("default")
    eaf.add_linguistic_type("part", "Symbolic_Subdivision", timealignable=False)
    eaf.add_tier("tx")
    eaf.add_tier("words", "part", "tx")
    for number, utterance in enumerate(["Na lakan.", "Ti pasu, kelo.", "Mo wiri?"]):
        eaf.add_annotation("tx", 10 * number + 1, 10 * number + 9, utterance)
    eaf.add_ref_annotation("words", "tx", 5, "Na")
    eaf.add_ref_annotation("words", "tx", 5, "lakan.", prev=f"a{eaf.maxaid}")
    eaf.to_file("a.eaf")
    with warnings.catch_warnings(action="ignore"):
        assert not ppl("tag", toy_folder, "a.eaf", "--into", "b.eaf")[0]
    original = ppl_pos.read("a.eaf").sentences
    assert original[0] == ["Na", "lakan", "."]
    assert ppl_pos.read("b.eaf", format="elan::ppl-pos").sentences == original
