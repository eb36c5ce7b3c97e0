"""Reading FLEx's interlinear texts, and adding items to them."""

import io
from xml.etree import ElementTree

import pytest
from fieldwork_files import shown, tagged_copy

from ppl_pos import InputError
from ppl_pos.corpus.reading import read

pytestmark = pytest.mark.filterwarnings("ignore:the text is raw prose")

TEXT = """\
  <interlinear-text>
    <item type="title" lang="qaa">Tamu gei</item>
    <paragraphs><paragraph><phrases>
      <phrase speaker="Ana">
        <item type="txt" lang="qaa">Na ta:muke Zora lakan."</item>
        <item type="segnum" lang="en">1</item>
        <words>
          <word>
            <item type="txt" lang="qaa-fonipa">nə</item><item type="txt" lang="qaa">Na</item>
            <item type="pos" lang="fr">dét</item><item type="pos" lang="en">det</item>
          </word>
          <word>
            <item type="txt" lang="qaa">ta:muke</item>
            <item type="txt" lang="qaa-fonipa">təmuk</item>
            <morphemes>
              <morph type="stem">
                <item type="txt" lang="qaa">ta:mu</item><item type="gls" lang="en">heron</item>
                <item type="msa" lang="en">n </item>
              </morph>
              <morph type="suffix">
                <item type="txt" lang="qaa">-ke</item><item type="gls" lang="en">PL</item>
                <item type="msa" lang="en">n:Number</item>
              </morph>
            </morphemes>
            <item type="pos" lang="en">count noun</item>
          </word>
          <word><item type="txt" lang="qaa">Zora</item><item type="pos" lang="en"/></word>
          <word>
            <item type="txt" lang="qaa"><run lang="qaa">la</run><run lang="qaa">kan</run></item>
            <item type="pos" lang="en" analysisStatus="guess">n</item>
          </word>
          <word><item type="punct" lang="qaa">."</item></word>
        </words>
        <item type="gls" lang="en">Zora's herons sleep.</item>
        <item type="note" lang="en">Said twice.</item>
      </phrase>
      <phrase><item type="txt" lang="qaa">Ti pasu, kelo.</item><words/></phrase>
      <phrase><item type="txt" lang="qaa">Hani suwan?</item></phrase>
    </phrases></paragraph></paragraphs>
  </interlinear-text>
"""
WORDS = ['Na/det ta:muke/count noun Zora lakan ."', "Ti pasu , kelo .", "Hani suwan ?"]


def file(*texts):
    return f'<?xml version="1.0"?>\n<!-- a note -->\n<document>\n{"".join(texts)}</document>\n'


@pytest.mark.parametrize("format", [None, "xml", "flex", "flex:qaa:pos"])
def test_the_baseline_is_read_with_the_tags_that_are_no_guesses(format):
    assert shown(file(TEXT), format) == WORDS


def test_older_exports_call_a_phrase_a_word():
    assert (
        shown(
            file(
                TEXT.replace("<phrase>", "<word>")
                .replace("<phrase ", "<word ")
                .replace("</phrase>", "</word>")
            )
        )
        == WORDS
    )


def test_another_writing_system_or_item_can_be_named():
    assert shown(file(TEXT), "flex:qaa-fonipa") == [
        'nə/det təmuk/count noun Zora lakan ."',
        *shown(file(TEXT))[1:],
    ]
    assert shown(file(TEXT), "flex::msa")[0] == 'Na ta:muke/n Zora lakan ."'
    with pytest.raises(InputError, match="the items txt, pos, gls, msa, punct on its words"):
        shown(file(TEXT), "flex::cat")
    with pytest.raises(InputError, match="writing systems qaa, qaa-fonipa: name one"):
        shown(file(TEXT), "flex:en")


def test_texts_in_two_languages_are_not_read_as_one():
    both = file(TEXT, TEXT.replace('"qaa', '"tpi').replace("Zora", "Em"))
    with pytest.raises(InputError, match=r"qaa, qaa-fonipa, tpi, .* --format flex:qaa"):
        shown(both)
    with pytest.warns(UserWarning, match="1 texts without the writing system qaa"):
        assert shown(both, "flex:qaa") == WORDS


def test_the_translation_and_glosses_are_kept_beside_the_words():
    lines = read(io.StringIO(file(TEXT))).conllu.split("\n")
    assert lines[:2] == ["# speaker = Ana", "# translation = Zora's herons sleep."]
    assert lines[3].endswith("\tGloss=heron-PL")


def test_a_copy_has_an_item_on_each_word():
    copy = tagged_copy(tagged_copy(file(TEXT)), label=lambda word: f"<{word}&")
    words = ElementTree.fromstring(copy).findall(".//phrase/words/word")
    forms = ["".join(word.find("item[@lang='qaa']").itertext()) for word in words]
    assert " ".join(forms) == 'Na ta:muke Zora lakan ." Ti pasu , kelo . Hani suwan ?'
    assert [w.findtext("item[@type='ppl-pos']") for w in words] == [f.upper() for f in forms]
    assert [w.findtext("item[@type='ppl-pos-2']") for w in words] == [f"<{f}&" for f in forms]
    assert {word[-1].get("analysisStatus") for word in words} == {"guessByStatisticalAnalysis"}
    assert words[-1][0].get("type") == "punct"
    assert shown(copy, "flex::ppl-pos")[2] == "Hani/HANI suwan/SUWAN ?/?"


def test_a_tag_that_xml_cannot_hold_is_refused():
    with pytest.raises(InputError, match="control character"):
        tagged_copy(file(TEXT), label=lambda _: "\x01")
