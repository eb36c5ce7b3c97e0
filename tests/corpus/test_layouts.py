"""The layouts that people's files have. Each is read rightly, or refused with what to do.

The samples' tags are model-labelled.
"""

import io
import json
import random
from collections import Counter
from itertools import pairwise
from pathlib import Path

import pytest
import readers
from helpers import SAVED_AS, SHARED, needs_shared

import ppl_pos
from ppl_pos import InputError
from ppl_pos.corpus.formats.base import LINE, Format, as_document, untagged
from ppl_pos.corpus.formats.conllu import with_classes
from ppl_pos.corpus.formats.detection import FORMATS
from ppl_pos.corpus.ngrams.files import read_ngrams
from ppl_pos.corpus.pieces import pieces
from ppl_pos.corpus.reading import read

FOLDER = Path(__file__).with_name("layouts")
WORDS = [line.split() for line in (FOLDER / "clean.txt").read_text().splitlines()]
TAGS = [json.loads(line)["upos"] for line in (FOLDER / "tokens.jsonl").read_text().splitlines()]
TAGGED = [list(zip(*pair, strict=True)) for pair in zip(WORDS, TAGS, strict=True)]
RAW = [" ".join(words).replace(" .", ".").replace(" ,", ",") for words in WORDS]

pytestmark = pytest.mark.filterwarnings("ignore:the text is raw prose")


def each(token, between, sentence):
    return readers.each(token, between, sentence)(TAGGED)


def lines(pattern, texts=None):
    texts = texts or map(" ".join, WORDS)
    return "".join(pattern.format(text, n=n) + "\n" for n, text in enumerate(texts, start=1))


def jsonl(record):
    return "".join(json.dumps(record(*pair)) + "\n" for pair in zip(WORDS, TAGS, strict=True))


def opened(content):
    return io.BytesIO(content.encode() if isinstance(content, str) else content)


def sample(name):
    return (FOLDER / name).read_text()


XML = '<?xml version="1.0" encoding="UTF-8"?>\n'
TEI = (
    f'{XML}<!DOCTYPE TEI SYSTEM "tei.dtd">\n<TEI xmlns="urn:tei"><teiHeader><title>A title</title>'
    "<p>Free to use.</p></teiHeader>\n<text><body>{}</body></text></TEI>"
)
WITH_TAGS = {
    **{name: sample(name) for name in (
        "slash-a-line.txt", "underscore-a-line.txt", "sentence-markup.pos", "chunk-brackets.pos",
        "trees.mrg", "tokens.jsonl", "toolbox.txt", "plus.conllup",
    )},
    "Mac-Morpho": each("{word}_{tag}", "\n", "{}\n"),
    "Penn .pos": "*x* Copyright *x*\n" + each("[ {word}/{tag} ]", "\n\n", "=======\n\n{}\n"),
    "wrapped in markup": each("{word}/{tag}", "\n", "<s n='{n}'>\n{}\n</s>\n"),
    "factors": each("{word}|{word}|{tag}", " ", "{}\n"),
    "colons": each("{word}:{tag}", " ", "{}\n"),
    "tag and lemma": each("{word}/{tag}/{word}", " ", "{}\n"),
    "numbered and tagged": each("{word}/{tag}", " ", "{n}\t{}\n"),
    "tagged in elements": each("{word}_{tag}", " ", "<s>{}</s>\n"),
    "trees with traces": each("({tag} {word})", "", "# {n}\n(ROOT (S (NP (-NONE- *T*-1)) {}))\n"),
    "flat trees": each("({tag} {word})", " ", "(S {})\n"),
    "trees with ids": each("({tag} {word})", " ", "s{n}\t(S {})\n"),
    "historical trees": "/*\na note\n*/\n"
    + each("({tag} {word})", "\n", "( (IP (CODE <P_1>) (NP *con*) (C 0) {}) (ID A,{n}))\n"),
    "trees with lemmas": each("({tag} {word}-x)", " ", "( (IP {}) (ID A,{n}))\n"),
    "People's Daily": each("{word}/{tag}", " ", "19980101-01-00{n}/m {}\n"),
    "MeCab": each("{word}\t{tag}", "\n", "{}\nEOS\n"),
    "chunk trees": each("(X {word}/{tag})", " ", "(S (Y {}))\n").replace(") (X", ""),
    "JSON array": json.dumps({"data": readers.records(TAGGED)}, indent=2),
    "JSON pairs": json.dumps(TAGGED),
    "JSON tokens": json.dumps([[{"text": w, "upos": t} for w, t in s] for s in TAGGED]),
    "JSON document": json.dumps({"text": "Not this.", "doc": {"tokens": WORDS, "pos": TAGS}}),
    "JSON strings": jsonl(lambda w, t: {"sentence": " ".join(w), "tags": " ".join(t)}),
    "JSON by column": json.dumps({"id": {"0": 1}, "tokens": WORDS, "upos": TAGS}),
    "vertical, tag first": each("{word}\t{tag}\t{word}-x", "\n<g/>\n", '<s id="{n}">\n{}\n</s>\n'),
    "vertical, lemma first": XML + each("{word}\t{word}\t{tag}", "\n", "<s>\n{}\n</s>\n"),
    "vertical, numbered": each("{id}\t{word}\t{word}\t{tag}", "\n", "<s>\n{}\n</s>\n"),
    "vertical, no sentences": "<doc>\n" + each("{word}\t{tag}", "\n", "{}\n") + "</doc>",
    "TreeTagger": each("{word}\t{tag}\t{word}", "\n", "{}\n"),
    "TEI": TEI.format(each('<w pos="{tag}">{word}</w>', "<c> </c>", "<s>{}<note>No</note></s>")),
    "BNC": each('<w c5="X" hw="x" pos="{tag}">{word} </w>', "", "<s><mw>{}</mw></s>\n"),
    "BNC in SGML": each("<w {tag}>{word}", " ", "<s n={n}>\n{}\n"),
    "TIGER": "<corpus><head><name>Tiger</name></head><body>\n"
    + each('<t word="{word}" pos="{tag}"/>', "\n", "<s><terminals>\n{}\n</terminals></s>\n")
    + "</body></corpus>",
    "FoLiA": each(
        '<f:w>\n<f:t>{word}</f:t>\n<f:pos class="{tag}"/>\n</f:w>', "\n", "<s><t>All</t>{}</s>"
    ),
    "CoreNLP": each(
        "<token>\n<word>{word}</word>\n<POS>{tag}</POS>\n</token>", "\n",
        "<sentence>\n{}\n<parse>(S x)</parse>\n</sentence>\n",
    ),
    "FLEx": each(
        '<word><item type="txt">{word}</item><item type="gls">x</item><item type="pos">{tag}</item>'
        "</word>", "", '<phrase><words>{}</words><item type="gls">A gloss.</item></phrase>',
    ),
    "Toolbox, morphemes": "".join(
        f"\\ref {n}\n"
        + "".join(
            f"\\t {' '.join(w for w, _ in part)}\n\\m {' '.join(f'{w} -s' for w, _ in part)}\n"
            f"\\p {' '.join(f'{t} sfx' for _, t in part)}\n\n"
            for part in (s[:2], s[2:])
        )
        + "\\f A long\ntranslation.\n"
        for n, s in enumerate(TAGGED)
    ),
    "table of tokens": "Sentence #,Word,POS\n" + each(',"{word}",{tag}', "\n", "s{n}{}\n"),
    "table with lemmas": "word\tlemma\tpos\n" + each("{word}\tx\t{tag}", "\n", "{}\n\n"),
}  # fmt: skip
WITHOUT_TAGS = {
    **{name: sample(name) for name in ("vertical.vrt", "segments.xml", "numbered-lines.txt")},
    "a token a line": each("{word}", "\n", "{}\n"),
    "numbered tokens": each("{id}\t{word}", "\n", "{}\n\n"),
    "Leipzig": lines("{n}\t{}", RAW),
    "numbers and stops": lines("{n}. {}"),
    "cat -n": lines("     {n}\t{}"),
    "Kaldi": lines("utt_00{n} {}"),
    "LibriSpeech": lines("84-121-000{n} {}"),
    "LJSpeech": lines("LJ001-000{n}|{}"),
    "ids before semicolons": lines("s{n};{}"),
    "verses": lines("1 Kings 2:{n} {}"),
    "CoLA": lines("gj04\t1\t\t{}"),
    "ELAN's export": lines("tx@A\t\t{n}.1\t{n}.9\t{}", RAW),
    "Tatoeba": lines("{n}\teng\t{}", RAW),
    "labelled": lines("{}\tnews"),
    "CSV": "id,text,translation\n" + lines('{n},"{}",A gloss of it.', RAW),
    "CSV under a title": "My texts\n\nNr;Sentence\n" + lines("{n};{}"),
    "TSV": "id\tlang\tsentence\tlabel\n" + lines("{n}\ten\t{}\t1"),
    "pandas": "\ttext\n" + lines("{n}\t{}"),
    "all in quotes": lines('"{n}"\t"{}"'),
    "one column": "text\n" + lines('"{}"'),
    "part of a page": "<div>" + lines("<li>{}</li>", RAW),
    "other header": "nummer\tsatz\n" + lines("{n}\t{}"),
    "JSON text": jsonl(lambda w, _: {"title": "A title", "text": " ".join(w), "tags": ["news"]}),
    "JSON prose": json.dumps({"meta": {"text": "No"}, "doc": {"text": " ".join(RAW)}}),
    "JSON lines of text": json.dumps({"text": sample("clean.txt")}),
    "JSON from pandas": json.dumps({"id": {"0": 7}, "text": dict(enumerate(RAW))}),
    "JSON lists": jsonl(lambda words, _: words),
    "JSON sentences": json.dumps(RAW),
    "sentence marks": lines("<s> {} </s>"),
    "TEI sentences": TEI.format(lines("<s>{}<note>A note.</note></s>", RAW)),
    "TEI paragraphs": TEI.format(f"<p>{' '.join(RAW)}</p>".replace("ferry ", "<hi>ferry</hi>\n")),
    "indented": lines("<sentence>\n  {}\n</sentence>"),
    "SGML": "<doc id=1>\n" + lines("<seg id={n}>{}</seg>") + "</doc>",
    "WikiExtractor": '<doc id="1" url="a?b&c">\n' + lines("{}", RAW) + "</doc>",
    "Europarl": "<CHAPTER ID=1>\n" + lines("<SPEAKER ID={n}>\n{}\n<P>"),
    "Pangloss": f"{XML}<TEXT>{lines('<S><FORM>{}</FORM><TRANSL>A gloss.</TRANSL></S>')}</TEXT>",
    "HTML": "<!DOCTYPE html><title>T</title><script>a<b</script><nav>Home</nav>"
    + lines("<p>{}", RAW).replace("gull", "<b>g</b>ull"),
    "Toolbox, raw": lines("\\id {n}\n\\tx {}\n\\ft A gloss.", RAW).replace(" the ", "\nthe "),
    "SubRip": lines("{n}\n0:00:01,000 --> 0:00:02,000\n<i>{}</i>\n", RAW).replace(" at ", "\nat "),
    "WebVTT": "WEBVTT\n\nNOTE a note\n\n"
    + lines("cue\n00:01.000 --> 00:02.000 align:left\n- {}\n", RAW).replace(
        " the ", "\n\n00:01.000 --> 00:02.000\nthe "
    ),
}  # fmt: skip
LAYOUTS = WITH_TAGS | WITHOUT_TAGS


@pytest.mark.parametrize("kind", LAYOUTS)
def test_a_layout_gives_the_words_and_tags_alone(kind):
    for way in ("utf-8", "utf-16", "crlf", "trailing spaces", "no last newline", "blank lines"):
        text = ppl_pos.read(opened(SAVED_AS[way](LAYOUTS[kind])))
        assert text.sentences == WORDS, way
        assert text.gold == ({"upos": TAGS} if kind in WITH_TAGS else {}), way
    as_it_stands = [line.split() for line in LAYOUTS[kind].split("\n") if line.strip()]
    assert ppl_pos.read(opened(LAYOUTS[kind]), format="text").sentences == as_it_stands


@pytest.mark.parametrize("layout", readers.LAYOUTS)
def test_pieces_give_the_sentences_of_the_whole(layout, monkeypatch):
    monkeypatch.setattr("ppl_pos.corpus.pieces._CHARACTERS", 1500)
    monkeypatch.setattr("ppl_pos.corpus.pieces._HEAD", 1000)
    monkeypatch.setattr("ppl_pos.corpus.sources.decoding.blocks.__defaults__", (100,))
    text = readers.LAYOUTS[layout](TAGGED * 20)
    cut = list(pieces(io.StringIO(text), None, None))
    assert [words for piece in cut for words in piece.document().sentences] == WORDS * 20
    assert cut[0].choice.name == layout.partition(",")[0]
    assert len(cut) > 1 or not cut[0].choice.sentence_end(text)


@pytest.mark.parametrize("header", ["id\ttext", "col1\tsentence", "nummer\tsatz"])
def test_a_header_above_many_numbered_lines(header):
    text = f"{header}\n" + lines("{n}\t{}", RAW * 9)
    assert ppl_pos.read(opened(text)).sentences == WORDS * 9


def test_a_new_format_needs_only_its_entry(monkeypatch):
    def parse(text, source):
        return as_document((untagged(line.split("~")) for line in text.split("\n")), source)

    entry = Format("words between tildes", parse, lambda sample: "~" in sample.text, LINE)
    monkeypatch.setitem(FORMATS, "conll-tildes", entry)  # its name must not make it CoNLL-U
    monkeypatch.setattr("ppl_pos.corpus.pieces._CHARACTERS", 300)
    text = "".join("~".join(words) + "\n" for words in WORDS) * 10
    assert ppl_pos.read(opened(text), format="conll-tildes").sentences == WORDS * 10
    cut = list(pieces(opened(text), None, "conll-tildes"))
    assert len(cut) > 1
    assert [words for piece in cut for words in piece.document().sentences] == WORDS * 10


def test_a_later_piece_is_read_as_the_beginning_decided(monkeypatch):
    monkeypatch.setattr("ppl_pos.corpus.pieces._CHARACTERS", 1000)
    monkeypatch.setattr("ppl_pos.corpus.pieces._HEAD", 400)
    monkeypatch.setattr("ppl_pos.corpus.formats.base.SAMPLE_SIZE", 200)
    monkeypatch.setattr("ppl_pos.corpus.sources.decoding.blocks.__defaults__", (100,))
    text = lines("{n}\t{}", [*map(" ".join, WORDS * 5), *RAW * 20])
    cut = [
        words for piece in pieces(opened(text), None, None) for words in piece.document().sentences
    ]
    assert cut == read(opened(text)).sentences and cut[-1] == RAW[-1].split()


def test_fit_shows_the_first_sentence_and_takes_what_read_gives(capsys):
    ppl_pos.fit(opened("a\x1b[2J/X " + "b/Y c/Z " * 99), 2, model="brown")
    first = capsys.readouterr().err.splitlines()[0]
    assert (
        "word/TAG text" in first and "First sentence: a\\x1b[2J b c" in first and len(first) < 200
    )
    text = ppl_pos.read(FOLDER / "trees.mrg")
    run = ppl_pos.fit(text.sentences, 2, model="brown", progress=False)
    assert run.evaluate(FOLDER / "toolbox.txt") == run.evaluate(FOLDER / "tokens.jsonl")


@pytest.mark.filterwarnings("ignore:.*has no 1-grams")
def test_the_samples_of_ngram_files():
    corpus = read_ngrams(FOLDER / "uniq-counts.txt", None, None, "keep").corpus
    bigrams = Counter(pair for words in WORDS for pair in pairwise([None, *words, None]))
    names, (rows, counts) = [*corpus.vocabulary, None], corpus.orders[1]
    assert {(names[a], names[b]): n for (a, b), n in zip(rows, counts, strict=True)} == bigrams
    model = read_ngrams(FOLDER / "preamble.arpa", None, None, "keep").corpus
    assert sorted(model.vocabulary) == ["ferry", "the"]


TMX = lines(
    '<tu><tuv xml:lang="de"><seg>Nein .</seg></tuv><tuv xml:lang="en"><seg>{}</seg></tuv></tu>'
)
ELAN = f'<A><TIER ID="ft"><V>A gloss .</V></TIER><TIER ID="tx">{lines("<V>{}</V>")}</TIER></A>'


@pytest.mark.parametrize(
    ("text", "remedy", "format"),
    [
        (jsonl(lambda w, _: {"translation": {"de": "Nein", "en": " ".join(w)}}),
         "translation.de, translation.en: .* json:FIELD", "jsonl:en"),
        (jsonl(lambda w, t: {"w": w, "t": t}), "fields w, t: ", "json:w:t"),
        (TMX, "languages de, en: .* xml:seg@de", "xml:seg@en"),
        (ELAN, "elements v: .* xml:ELEMENT", "xml:v@tx"),
        (jsonl(lambda w, _: {"post": " ".join(w), "hashtags": [{"text": "sea"}]}),
         "fields post, hashtags.text", "jsonl:post"),
        (each("utt0 1 0.{id} 0.3 {word}", "\n", "{}\n"), "columns:5", "columns:5"),
        (each("{tag}\t{word}", "\n", "{}\n\n"), "columns:2:1", "columns:2:1"),
        ("#begin document (a); part 0\n" + each("a/b  0  {id}  {word}  {tag}  *", "\n", "{}\n\n"),
         "--format columns", "columns:4:5"),
        (each("^{word}/{word}<{tag}>$", " ", "{}\n"), "Apertium", None),
        (lines("{{{n}}}{{9}}{}"), "MicroDVD", None),
        (lines("<s><src>{}</src><en>A gloss .</en></s>"), "elements src, en", "xml:src"),
        (each('<x k="{tag}">{word}</x>', "", "<y>{}</y>"), "elements x", "xml:x:k"),
        (lines("\\rf {n}\n\\or {}\n\\en A gloss."), "markers rf, or, en", "toolbox:or"),
        ("frase,glosa\n" + lines('"{}",A gloss of it'), "frase, glosa: name", "table:frase"),
        (lines("A gloss of it\t{}"), "table:COLUMN", "table:2"),
        (each("{tag}\t{word}{id}", "\n", "{}\n\n"), "columns:2:1", None),
        (each("{word}", "\n", "{}\n").replace(".\n", ""), "one token.* --format columns", None),
        (each("{word} {tag}", " ", "{}\n"), "tags among its words", None),
        ("// A comment\n" + LAYOUTS["JSON array"], "looks like JSON", None),
        (lines("{} ||| A gloss ."), "translations", None),
        (json.dumps([[text, "A gloss of it"] for text in RAW]), "without field names", None),
        (each("{word}<{tag}>", " ", "{}\n"), "tagged text", None),
        ("".join(f"{s}\n" for s in TAGGED), "Python's lists", None),
        ("id,tokens\n" + lines('{n},"{}"', WORDS), "lists or markup", None),
        ("A title\n" + lines("<s>{}</s>"), "markup: use --format xml", None),
        ("A title\n" + sample("tokens.jsonl"), "JSON", None),
        (each("{word}/{tag}", " ", "{} and so on\n"), "not word/TAG throughout", None),
        (sample("tokens.jsonl")[:-9], "line 6: bad JSON", None),
        (sample("segments.xml")[:-30], "line 8: bad or cut-off XML", None),
        (sample("trees.mrg").replace("(NOUN gull)", "(NOUN gull"), "line 4: .* never closed", None),
        (sample("plus.conllup").replace("gull\t", ""), "line 10: expected 4", None),
        ('{"tokens": ["a\\ud800"]}', "surrogate", None),
        ('<!DOCTYPE a [<!ENTITY b "c">]><s>&b;</s>', "declares entities", None),
        (f'{XML}<!DOCTYPE a SYSTEM "a.dtd"><s><w form="&b;"/></s>', "undefined entity", None),
    ],
    ids=lambda value: str(value)[:20],
)  # fmt: skip
def test_a_refusal_says_what_to_do(text, remedy, format):
    with pytest.raises(InputError, match=remedy):
        ppl_pos.read(opened(text))
    if format:
        assert ppl_pos.read(opened(text), format=format).sentences == WORDS


@pytest.mark.parametrize(
    "text",
    [
        "<unk> said so .\nthe <unk> left <unk>\n",
        "<laughs> yes it is\n<pause> no <laughs>\n",
        "( a ) the ferry ( or boat ) leaves\n( b ) we wait ( ( sic ) )\n",
        "(Applause)\n(Laughter) Thank you (all of you)\n",
        '[ 1 ] See above .\n[ " Yes " , he said ]\n',
        '[ " Yes " , " no " ] he said\n{ a } is a set\n',
        "1990 was dry .\n1991 was wet .\n1992 was not .\n",
        "3 ships sailed in\n12 men came out\n2 of them left\n",
        "1,000 men came here\n2,000 men left here\n3,500 men stayed on\n4,000 did not care\n",
        "\\ is a backslash\nC:\\dos runs it\n\\n ends a line\n",
        "Yes\nthe ferry leaves at 5/6 km/h\nNo\n",
        "text , and more text\nwords , and more words\n",
        "Text, he said , is fine\nWell, so it is now\n",
        "use <b> and </b> for bold\n" + sample("clean.txt"),
        "<pause><!-->\n" + sample("clean.txt") * 9,
        "a < b and c > d\nsee snake_case or and/or\n",
        "DET NOUN VERB PUNCT\nPRON VERB DET NOUN PUNCT\n",
        "we meet at 10:30 --> be there\n10:30 is late\n",
    ],
)
def test_text_that_merely_has_marks_is_text(text):
    document = read(opened(text))
    assert document.formats == ("tokenized text",)
    assert document.sentences == [line.split() for line in text.splitlines()]


@pytest.mark.parametrize("first", ["text\tNOUN", "words\tNOUN\tword", "1\tText\ttext\tNOUN\t_\t_"])
def test_a_first_word_is_not_taken_for_a_header(first):
    second = first.replace("ext", "ide").replace("word", "tide").replace("1", "2")
    assert len(ppl_pos.read(opened(f"{first}\n{second}\n")).sentences[0]) == 2


def test_a_gloss_beside_each_token_is_not_the_text():
    for end in ("\n", "\n\n"):
        text = ppl_pos.read(opened(each("{word}\t{tag}\tto go by sea", "\n", "{}" + end)))
        assert (text.sentences, text.gold) == (WORDS, {"upos": TAGS})


def test_ids_are_not_taken_for_the_words_of_columns():
    text = "".join(f"7\t{1000 + n}\t{word}\tX\n" for n, word in enumerate(WORDS[0] * 5))
    with pytest.raises(InputError, match="ids where its words should be"):
        ppl_pos.read(opened(text), format="columns")
    assert ppl_pos.read(opened(text), format="columns:3:4").sentences == [WORDS[0]] * 5


def test_a_quote_that_is_a_word_opens_no_cell():
    text = '"\tPUNCT\n' + each("{word}\t{tag}", "\n", "{}\n\n") + '"\tPUNCT\n'
    assert ppl_pos.read(opened(text)).sentences == [['"', *WORDS[0]], *WORDS[1:], ['"']]
    text = 'id\ttext\n1\t" Yes , he said\n2\tno , not that "\n'
    assert ppl_pos.read(opened(text)).sentences[0] == ['"', "Yes", ",", "he", "said"]


@pytest.mark.parametrize(
    ("text", "words", "tags"),
    [
        ("(S (-LRB- -LRB-) (CD 1\\/2) (N học sinh))", ["(", "1/2", "học sinh"], "-LRB- CD N"),
        ("[ 1\\/2/CD ] [/( a/DT|IN", ["1/2", "[", "a"], "CD ( DT|IN"),
        (
            '{"tokens": ["a\\tb", "\\n", "c\\r", 7], "pos": [0, 1, 2, 3]}',
            ["a b", "c", "7"],
            "0 2 3",
        ),
        ("<s>\nR&amp;D\tN\n<unk>\tX\n<\tY\n</s>", ["R&D", "<unk>", "<"], "N X Y"),
        (
            f'{XML}<s><w pos="N">caf&eacute;</w>, <w pos="V">&lt;</w></s>',
            ["café", ",", "<"],
            "N _ V",
        ),
        ("\\tx ta: k'a=ni, ?u.\n\\ps a b c", ["ta:", "k'a=ni", ",", "?u", "."], "a b _ c _"),
    ],
)
def test_odd_words(text, words, tags):
    found = ppl_pos.read(opened(text))
    assert (found.sentences, found.gold) == ([words], {"xpos": [tags.split()]})


def test_what_is_done_unasked_is_said():
    with pytest.warns(UserWarning, match="raw prose"):
        ppl_pos.read(opened(LAYOUTS["Leipzig"]))
    with pytest.warns(UserWarning, match=r"1 \\ps lines without one tag a word"):
        text = ppl_pos.read(opened(sample("toolbox.txt").replace("DET NOUN VERB ADP", "X")))
    assert text.gold == {"upos": [["_"] * 6, *TAGS[1:]]}


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ('<?xml version="1.0" encoding="koi8-r"?><s>да нет</s>', "koi8-r"),
        ('<?xml version="1.0" encoding="koi8-r"?><s>да нет</s>', "utf-8"),
        ('<?xml version="1.0" encoding="UTF-16"?><s>да нет</s>', "utf-8"),
        ("<html><meta charset=windows-1251><p>да нет", "cp1251"),
    ],
)
def test_a_declared_encoding_is_used_unless_it_is_stale(text, encoding):
    assert ppl_pos.read(opened(text.encode(encoding))).sentences == [["да", "нет"]]


@needs_shared
@pytest.mark.matrix
@pytest.mark.parametrize("name", ["en-ewt", "ru-gsd", "zh-gsd", "ur-udtb"])
def test_a_treebank_comes_back_from_each_layout(name):
    text = ppl_pos.read(SHARED / "pos" / f"{name}.conllu.gz")
    words = [[word.replace(" ", "_") for word in each] for each in text.sentences[:400]]
    tagged = [list(zip(*p, strict=True)) for p in zip(words, text.gold["upos"], strict=False)]
    for layout in readers.LAYOUTS.keys() - {"subtitles", "slash, a token a line"}:
        assert ppl_pos.read(opened(readers.LAYOUTS[layout](tagged))).sentences == words, layout


PARTS = [
    *'<>()[]{}"\',;:/_|\\&#=-\t\n 1.', "\\ud800", "\\u0000", "\\t", "null", "<s>", "</s>", "<![",
    "<!--", "&#0;", "&#99999999999;", "\n\n", "\\tx ", "9" * 5000, "\N{SUPERSCRIPT TWO}", "\x0c",
]  # fmt: skip


def assert_words_or_a_clear_error(text, format):
    try:
        document = read(opened(text), format=format)
    except InputError as error:
        assert "the open file" in str(error)
    else:
        tagged = "".join(with_classes(document, range(document.num_tokens)))
        assert read(opened(tagged), format="conllu").sentences == document.sentences
        assert all(len(tags) == document.num_tokens for tags in document.gold.values())


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("rounds", [3, pytest.param(40, marks=pytest.mark.matrix)])
def test_any_damage_gives_words_or_a_clear_error(rounds):
    rng = random.Random(rounds)
    for text in [*LAYOUTS.values()] * rounds:
        own = next(pieces(opened(text), None, None)).choice.name
        for _ in range(rng.randint(1, 4)):
            start = rng.randrange(len(text) + 1)
            text = text[:start] + rng.choice(PARTS) + text[start + rng.choice([0, 1, 9, 999]) :]
        name = rng.choice(list(FORMATS))
        names = rng.choices(["1", "2", "s", "w", "text", "@", ""], k=len(FORMATS[name].names))
        for format in (None, own, ":".join([name, *names])):
            assert_words_or_a_clear_error(text, format)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("opening", "closing", "formats"),
    [
        ("[", "]", ["json"]),
        ('{"text":', "}", ["json"]),
        ("(S ", ")", ["trees"]),
        ("<b>", "</b>", ["xml", "html", "xml:b"]),
        ("<w>", "</w>", ["xml"]),
    ],
)
def test_any_depth_gives_words_or_a_clear_error(opening, closing, formats):
    for depth in (400, 3000):
        for format in (None, *formats):
            assert_words_or_a_clear_error(f'{opening * depth}"a b"{closing * depth}', format)
