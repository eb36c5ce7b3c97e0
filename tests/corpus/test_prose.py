# ruff: noqa: RUF001
"""Prose in many scripts. The expected tokens are model-labelled."""

import io
import warnings

import pytest
import regex
from helpers import seeded
from hypothesis import given
from hypothesis import strategies as st
from unicode_segmentation_rs import unicode_sentences

import ppl_pos
from ppl_pos import InputError
from ppl_pos.corpus.formats.text import check_plain_text, parse_prose, parse_prose_lines
from ppl_pos.corpus.reading import read
from ppl_pos.corpus.tokenizer import tokenize


def shown(text):
    return " | ".join(map(" ".join, tokenize(text)))


GLOTTAL = {
    "Ua hele ‘o ia i Hawai‘i. ‘A‘ole au i ‘ike.": "Ua hele ‘o ia i Hawai‘i . | ‘A‘ole au i ‘ike .",
    "Men o‘zbek tilini o‘rganaman. Bu tog‘ baland.": (
        "Men o‘zbek tilini o‘rganaman . | Bu tog‘ baland ."
    ),
    "Ri k'ak' ja k'o chi' ri b'e. Xb'e ri ak'al pa ri ya'.": (
        "Ri k'ak' ja k'o chi' ri b'e . | Xb'e ri ak'al pa ri ya' ."
    ),
    "Ri k’ak’ ja k’o chi’ ri ya’.": "Ri k’ak’ ja k’o chi’ ri ya’ .",
    "Bu tog` o`zbek mo‘’jiza bog‘-rog‘.": "Bu tog` o`zbek mo‘’jiza bog‘-rog‘ .",
    "Na'e 'alu 'a Sione ki he fale.": "Na'e 'alu 'a Sione ki he fale .",
}
QUOTED = {
    "He said ‘hello’ and 'good bye'.": "He said ‘ hello ’ and ' good bye ' .",
    "‘Go,’ she said. 'Tis the dogs' bowl.": "‘ Go , ’ she said . | ' Tis the dogs ' bowl .",
    "James' dog is big.": "James ' dog is big .",
    "Dijo 'hola' y ‘buenos días’.": "Dijo ' hola ' y ‘ buenos días ’ .",
    "Er sagte ‚ja‘ zu ihr.": "Er sagte ‚ ja ‘ zu ihr .",
    "Ua ‘ōlelo ‘o ia, ‘Aloha ‘oe.’": "Ua ‘ōlelo ‘o ia , ‘ Aloha ‘oe . ’",
    "The word k'ak' is not ‘tog‘’.": "The word k'ak' is not ‘ tog‘ ’ .",
}
SCRIPTS = {
    "ᠬᠠᠷ\u180eᠠ ᠮᠣᠷᠢ\u202fᠶᠢᠨ᠃ ᠪᠢ ᠢᠷᠡᠨ\u180eᠡ᠃": "ᠬᠠᠷ\u180eᠠ ᠮᠣᠷᠢ\u202fᠶᠢᠨ ᠃ | ᠪᠢ ᠢᠷᠡᠨ\u180eᠡ ᠃",
    "ልጁ፡ውሃ፡ጠጣ።እናቱ፡፲፪፡ገዛች፡፡ልጁ ተኛ:: ሄደ": "ልጁ ውሃ ጠጣ ። | እናቱ ፲፪ ገዛች ፡፡ | ልጁ ተኛ :: | ሄደ",
    "ខ្ញុំ\u200bទៅ\u200bផ្សារ។ គាត់\u200bមក។": "ខ្ញុំ ទៅ ផ្សារ ។ | គាត់ មក ។",
    "او می\u200cرود\u200f. کجا؟! \u200fخانه": "او می\u200cرود . | کجا ؟ ! | خانه",
    "ශ්\u200dරී ලංකාව അവന്\u200d": "ශ්\u200dරී ලංකාව അവന്\u200d",
    "डॉ. शर्मा आए। वह है। डॉ. राय है।": "डॉ. शर्मा आए । | वह है । | डॉ. राय है ।",
    "वह घर में है. यह बाहर है.": "वह घर में है . | यह बाहर है .",
    "El col·legi és ex\xadtra. Ka·ka·": "El col·legi és ex\xadtra . | Ka·ka·",
    "ג׳ירפה צה״ל צה\"ל וכו׳ ג'ון.": "ג׳ירפה צה״ל צה\"ל וכו׳ ג'ון .",
    "«\u202fOui\u202f!\u202f» Il a 10\u202f000 ans.": "« Oui ! » | Il a 10\u202f000 ans .",
    "ကျောင်း သွား ၊ စာ ဖတ် ။ သူ လာ ။": "ကျောင်း သွား ၊ စာ ဖတ် ။ | သူ လာ ။",
    "「 渡船 出发 。 」 海鸥 跟着 iPhone 。": "「 渡船 出发 。 」 | 海鸥 跟着 iPhone 。",
    "私 は 食べる 。 コーヒー です 。": "私 は 食べる 。 | コーヒー です 。",
    "ང་ བོད་པ་ ཡིན། ཁོང་ སློབ་མ་ རེད།": "ང་ བོད་པ་ ཡིན ། | ཁོང་ སློབ་མ་ རེད །",
}
ENGLISH = {
    "Write to a.b+c@d-e.org, or see www.a.org/b?c=1.": (
        "Write to a.b+c@d-e.org , or see www.a.org/b?c=1 ."
    ),
    "A well-known U.S. firm--no?!--paid 1,000.50 at 3:30 on 1/2/03...": (
        "A well-known U.S. firm -- no ?! | -- paid 1,000.50 at 3:30 on 1/2/03 ..."
    ),
    "It ended.Then J. Li's __init__ ran:fast. and/or not": (
        "It ended . | Then J. Li's __init__ ran : fast . and / or not"
    ),
}


@pytest.mark.parametrize(("text", "tokens"), (GLOTTAL | QUOTED | SCRIPTS | ENGLISH).items())
def test_tokens_and_sentences(text, tokens):
    assert shown(text) == tokens


@pytest.mark.parametrize("between", [" ", "\n", "\n\n"])
def test_glottal_stops_and_quotes_in_one_text(between):
    cases = dict(list(GLOTTAL.items())[:3] + list(QUOTED.items())[:2])
    assert shown(between.join(cases)) == " | ".join(cases.values())


def test_words_that_start_and_end_with_a_glottal_stop_make_no_quotations():
    text = "'ama 'iti naku' so'\n\n'ele 'umi\n\npala' wa'"
    assert tokenize(text) == [part.split() for part in text.split("\n\n")]


@pytest.mark.parametrize(
    "text",
    [
        "नाव चलती है। हम रुकते हैं॥ हवा ठंडी है।",
        "یہ گھر ہے۔ وہ کہاں ہے؟ ٹھیک",
        "Նա եկավ։ Ինչո՞ւ գնաց։ Լավ",
        "ის მოვიდა. ჩვენ წავედით. კარგი",
        "他 来 了 ！ 你 呢 ？ 好 。",
    ],
)
def test_sentences_end_where_unicode_ends_them(text):
    expected = ["".join(sentence.split()) for sentence in unicode_sentences(text)]
    assert list(map("".join, tokenize(text))) == expected and len(expected) == 3


@seeded
@given(st.text("aA1.,'‘’‚`-@:\n \u0301\u202f\u200b\u200f\xad፡ሀ。猫\ud800", max_size=30))
def test_no_visible_character_is_lost(text):
    invisible = regex.compile(r"[\s\p{Cf}፡]")
    sentences = tokenize(text)
    assert invisible.sub("", "".join(map("".join, sentences))) == invisible.sub("", text)
    assert all(words and all(word == word.strip() != "" for word in words) for words in sentences)


def test_lines_can_be_kept_as_sentences():
    document = parse_prose_lines("Stop. Now, please\n\nri ya'\nxb'e ri ak'al.\n", "text")
    assert list(map(" ".join, document.sentences)) == [
        "Stop . Now , please",
        "ri ya'",
        "xb'e ri ak'al .",
    ]


SEGMENTED = [
    "渡船 在 天亮 的 时候 出发 。\n我们 在 码头 等 着 。",
    "私 は 毎朝 コーヒー を 飲み ます 。",
    "ฉัน ไป โรงเรียน ทุก วัน ตอน เช้า",
    "ຂ້ອຍ ໄປ ໂຮງຮຽນ ທຸກ ມື້ ຕອນ ເຊົ້າ",
    "ខ្ញុំ ទៅ សាលារៀន រាល់ ថ្ងៃ ។",
    "ကျွန်တော် ကျောင်း ကို နေ့တိုင်း သွား သည် ။",
    "ང་ ཉིན་ལྟར་ སློབ་གྲྭར་ འགྲོ་ གི་ ཡོད །",
]


@pytest.mark.parametrize("text", SEGMENTED)
@pytest.mark.filterwarnings("error")
def test_a_script_without_spaces_must_be_segmented(text):
    unspaced = text.replace(" ", "")
    for check in (check_plain_text, parse_prose, parse_prose_lines):
        check(text, "file")
        with pytest.raises(InputError, match=r"file has no spaces.*ppl-pos segment"):
            check(unspaced, "file")
    assert parse_prose(text.replace(" ", "\u200b"), "").sentences[0] == text.split("\n")[0].split()
    assert read(io.StringIO(unspaced), format="text").sentences[0] == unspaced.split()[:1]


@pytest.mark.parametrize(
    "layout",
    ['{{"text": "{0}"}}\n', "<text><s>{0}</s></text>", "1\t{0}\n2\t{0}\n3\t{0}\n4\t{0}\n5\t{0}\n"],
)
def test_nor_does_a_container_hide_a_script_without_spaces(layout):
    text = "ฉัน ไป โรงเรียน ทุก วัน ตอน เช้า"
    assert read(io.StringIO(layout.format(text))).sentences[0] == text.split()
    with pytest.raises(InputError, match="no spaces"):
        read(io.StringIO(layout.format(text.replace(" ", ""))))


@pytest.mark.parametrize("text", ["ልጁ፡ውሃ፡ጠጣ።", "ខ្ញុំ\u200bទៅ\u200bផ្សារ"])
def test_other_separators_call_for_prose(text):
    with pytest.raises(InputError, match="--format prose"):
        check_plain_text(text, "file")


@pytest.mark.parametrize(
    ("text", "stuck"),
    [
        ("नाव सुबह चलती है।\nहम घाट पर रुकते हैं।\n", True),
        ("یہ گھر ہے۔\nوہ کہاں ہے؟\n", True),
        ("Նա եկավ։\nՄենք գնացինք։\n", True),
        ("그는 간다.\n나는 온다.\n", True),
        ("渡船 出发。\n我们 等 着。\n", True),
        ("नाव चलती है ।\nहम रुकते हैं ।\n", False),
        ("Prof. Li came .\nMrs. Li left , etc. .\n", False),
        ("ka: ma:\nti: po:\n", False),
        ("The sign read 中华人民共和国 in red paint on the old wall\n", False),
    ],
)
def test_stuck_punctuation_is_noticed_in_any_script(text, stuck):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check_plain_text(text, "file")
    assert ["punctuation stuck" in str(warning.message) for warning in caught] == [True] * stuck


@pytest.mark.matrix
def test_a_prose_fit_is_extended_from_its_own_tokens(tmp_path):
    text = "".join(f"{line}\n\n" for line in GLOTTAL) + "Cafe\u0301, cafe\u0301."
    options = {"model": "dp-hmm", "chains": 1, "out": tmp_path / "run", "progress": False}
    first = ppl_pos.fit(io.StringIO(text), 3, format="prose", sweeps=4, **options)
    with pytest.raises(InputError, match="another text"):
        ppl_pos.fit(io.StringIO(text), 3, format="text", sweeps=8, resume=True, **options)
    run = ppl_pos.fit(tmp_path / "run" / "tagged.conllu", 3, sweeps=8, resume=True, **options)
    assert run.settings["sweeps"] == 8 and run.corpus.vocabulary == first.corpus.vocabulary
