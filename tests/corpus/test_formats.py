"""Each format of a text, and each place that it can come from."""

import gzip
import io
import tarfile
import threading
import unicodedata
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import conllu
import pytest
from helpers import SAVED_AS, SHARED, as_conllu, needs_shared, seeded, toy_text
from hypothesis import given
from hypothesis import strategies as st

import ppl_pos
from ppl_pos import InputError
from ppl_pos.corpus.formats.conllu import with_classes
from ppl_pos.corpus.formats.detection import FORMATS
from ppl_pos.corpus.reading import read

WORDS, TAGS = toy_text(8)
WORDS, TAGS = [*WORDS, ["#", "_", "1/2", '"', "Ça"]], [*TAGS, "SYM", "X", "NUM", "PUNCT", "PRON"]


def written(row, between="\n", after="\n\n", sentences=WORDS, tags=TAGS):
    tags = iter(tags)
    return "".join(
        between.join(row.format(i=i, w=w, t=next(tags)) for i, w in enumerate(words, 1)) + after
        for words in sentences
    )


TEXTS = {
    "CoNLL-X": written("{i}\t{w}\t_\t{t}\t_\t_\t0\tROOT\t0\tROOT"),
    "CoNLL-X, short": written("{i}\t{w}\t_\t{t}\t_\t_"),
    "columns, tabs": written("{w}\t{t}"),
    "columns, spaces": written("{w} {t}"),
    "columns, a header": "word\ttag\n" + written("{w}\t{t}"),
    "columns, chunks": written("{w} {t} B-NP"),
    "columns, numbered": written("{i}\t{w}\t{t}"),
    "word/TAG text, slashes": written("{w}/{t}", " ", "\n"),
    "word/TAG text, underscores": written("{w}_{t}", " ", "\n"),
}


def opened(content):
    return io.BytesIO(content.encode() if isinstance(content, str) else content)


@pytest.mark.parametrize("kind", TEXTS)
def test_a_format_is_detected_however_it_was_saved(kind):
    for save in SAVED_AS.values():
        document = read(opened(save(TEXTS[kind])))
        assert (document.sentences, document.gold) == (WORDS, {"upos": TAGS})
        assert f"as {kind.partition(',')[0]}" in document.describe()
    tagged = conllu.parse("".join(with_classes(document, range(99))))
    assert [[token["form"] for token in sentence] for sentence in tagged] == WORDS


@pytest.mark.parametrize(
    "text", ["a b\nc d\n\ne f\n", "and/or he/she said so\n", "1/2 3/4\n", "yes\nno\n", "I AM\n"]
)
def test_short_plain_text_is_not_taken_for_tags(text):
    assert read(opened(text)).sentences == [line.split() for line in text.splitlines() if line]


def test_the_format_can_be_overridden():
    assert read(opened("a/X b/Y\n"), format="text").sentences == [["a/X", "b/Y"]]
    assert read(opened("a x\nb y\n"), format="columns").gold == {"xpos": ["x", "y"]}
    with pytest.raises(InputError, match="format must be one of text, prose"):
        read("demo", format="pdf")


@pytest.mark.parametrize(
    ("kind", "old", "new", "message"),
    [
        ("columns, tabs", "Ça\tPRON", "Ça", "expected 2 filled columns"),
        ("CoNLL-X", "Ça\t_", "Ça", "expected 10 tab-separated columns"),
        ("CoNLL-X", "1\tthe", "one\tthe", "'one' is not a token id"),
        ("columns, tabs", "\tDET", "", "expected 2 filled columns"),
        ("word/TAG text, slashes", "Ça/PRON", "Ça", "'Ça' is not word/TAG"),
    ],
)
def test_a_malformed_line_is_named(tmp_path, kind, old, new, message):
    (tmp_path / "bad").write_text(TEXTS[kind].replace(old, new), "utf-8")
    line = TEXTS[kind].partition(old)[0].count("\n") + 1
    with pytest.raises(InputError, match=f"bad, line {line}: {message}"):
        read(tmp_path / "bad")


def test_tags_in_the_first_column_are_not_trained_on():
    with pytest.raises(InputError, match="its tags before its words"):
        read(opened(written("{t}\t{w}")))


def test_prose_is_tokenized_on_request_alone():
    text = 'Mr. Li paid $3.50, e.g. at\nhttp://a.b/c. "Don\'t!" said Mr. Li.\n\nयह घर है। ठीक'
    assert list(map(" ".join, read(opened(text), format="prose").sentences)) == [
        "Mr. Li paid $ 3.50 , e.g. at http://a.b/c .",
        '" Don\'t ! " said Mr. Li .',
        "यह घर है ।",
        "ठीक",
    ]
    with pytest.warns(UserWarning, match="--format prose"):
        assert read(opened("Well, that ends.\n" * 9)).sentences[0] == ["Well,", "that", "ends."]


def test_decomposed_accents_give_the_same_corpus():
    texts = (unicodedata.normalize(form, TEXTS["columns, tabs"]) for form in ("NFC", "NFD"))
    composed, other = (ppl_pos.fit(opened(t), 2, model="brown", progress=False) for t in texts)
    assert composed.corpus.vocabulary == other.corpus.vocabulary


def test_folders_open_files_and_standard_input(tmp_path, monkeypatch):
    (tmp_path / "deep").mkdir()
    files = {"b.txt": b"b b\n", "deep/c.gz": gzip.compress(b"c"), "a": b"a\n", "empty": b""}
    for name, content in (files | {".DS_Store": b"\0", "README.md": b"about"}).items():
        (tmp_path / name).write_bytes(content)
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(opened("é\n".encode("utf-16"))))
    document = read([tmp_path, "-", io.StringIO("\ufeffx y\r\n")])
    assert document.sentences == [["a"], ["b", "b"], ["c"], ["é"], ["x", "y"]]
    assert document.describe() == "Read 5 files as tokenized text"


@needs_shared
def test_published_samples():
    brown, spanish = (
        SHARED / "raw" / name for name in ("brown-ca01.pos", "es-conll2007-test.conll")
    )
    pairs = [token.rsplit("/", 1) for token in brown.read_text().split()]
    document = read(brown)
    assert [word for words in document.sentences for word in words] == [word for word, _ in pairs]
    assert document.gold == {"xpos": [tag for _, tag in pairs]}
    rows = [line.split("\t") for line in spanish.read_text("utf-8").splitlines() if line.strip()]
    tagged = conllu.parse("".join(with_classes(read(spanish), range(len(rows)))))
    assert [[t["form"], t["xpos"]] for s in tagged for t in s] == [[r[1], r[4]] for r in rows]


WORD = st.text(st.characters(exclude_categories=["Cc", "Cs", "Cf", "Z"]), min_size=1, max_size=4)
WORD |= st.sampled_from(["#", "_", '"', "/", "1", ";", ",", "<s>", "a/b"])
SENTENCES = st.lists(st.lists(WORD, min_size=1, max_size=4), min_size=1, max_size=3)


@seeded
@given(SENTENCES, st.sampled_from(list(SAVED_AS)[:4]))
def test_any_words_come_back_from_each_format(sentences, saved_as):
    tags = ["NOUN"] * sum(map(len, sentences))
    texts = {
        "text": written("{w}", " ", "\n", sentences, tags),
        "columns": written("{w}\t{t}", sentences=sentences, tags=tags),
        "slash": written("{w}/{t}", " ", "\n", sentences, tags),
        "conllu": as_conllu(sentences, tags),
    }
    for format, text in texts.items():
        document = read(opened(SAVED_AS[saved_as](text)), format=format)
        assert document.sentences == sentences
        assert read(opened("".join(with_classes(document, range(99))))).sentences == sentences


@seeded
@given(st.binary(max_size=40) | st.text('1\t_aA#/";,.\n -', max_size=60).map(str.encode))
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_any_bytes_in_any_format_give_words_or_a_clear_error(content):
    for format in (None, *FORMATS):
        try:
            document = read(opened(content), format=format)
        except InputError as error:
            assert "the open file" in str(error)
        else:
            tagged = "".join(with_classes(document, range(99)))
            assert read(opened(tagged), format="conllu").sentences == document.sentences


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serves one treebank as GitHub would."""
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w:gz") as tar:
        for split in ("dev", "train"):
            content = as_conllu([[split]], ["X"]).encode()
            member = tarfile.TarInfo(f"UD_English-EWT-r2.15/en_ewt-ud-{split}.conllu")
            member.size = len(content)
            tar.addfile(member, io.BytesIO(content))
    state = SimpleNamespace(whole=archive.getvalue(), sent=archive.getvalue(), requests=0)
    state.repository = "UD_English-EWT"

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            state.requests += 1
            found = (
                self.path.lower() == f"/{state.repository.lower()}/archive/refs/tags/r2.15.tar.gz"
            )
            self.send_response(200 if found else 404)
            self.end_headers()
            self.wfile.write(state.sent)

    with HTTPServer(("127.0.0.1", 0), Handler) as state.http:
        threading.Thread(target=state.http.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("PPL_POS_UD_URL", f"http://127.0.0.1:{state.http.server_port}")
        monkeypatch.setenv("PPL_POS_CACHE", str(tmp_path))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield state
        state.http.shutdown()


def test_a_treebank_is_downloaded_once(server):
    assert read("ud:en_ewt").sentences == [["train"], ["dev"]]
    assert read("ud:en_ewt:dev").sentences == [["dev"]] and server.requests == 1
    for name, message in [
        ("en_ewt:test", "only train and dev"),
        ("en_x", "no such"),
        ("..", "is no"),
    ]:
        with pytest.raises(InputError, match=message):
            read(f"ud:{name}")


@pytest.mark.parametrize(
    ("name", "repository"),
    [
        ("kmr_mg", "UD_Kurmanji-MG"),
        ("kmr_mg", "UD_Northern_Kurdish-Kurmanji"),
        ("kmr_kurmanji", "UD_Northern_Kurdish-Kurmanji"),
        ("gsw_uzh", "UD_Swiss_German-UZH"),
        ("gsw_uzh", "UD_Alemannic-UZH"),
    ],
)
def test_a_renamed_treebank_is_found_under_either_name(server, name, repository):
    server.repository = repository
    assert read(f"ud:{name}:dev").sentences == [["dev"]]


def test_a_treebank_without_its_text_says_so(server):
    blank, archive = as_conllu([["_"] * 5], ["DET", "ADJ", "NOUN", "VERB", "PUNCT"]), io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w:gz") as tar:
        member = tarfile.TarInfo("UD_English-EWT-r2.15/en_ewt-ud-dev.conllu")
        member.size = len(blank)
        tar.addfile(member, opened(blank))
    server.sent = archive.getvalue()
    for source in ("ud:en_ewt", opened(blank)):
        with pytest.raises(InputError, match=r"has no text: every word is _.*README"):
            read(source)
    with pytest.warns(UserWarning, match="no text in 1 of its sentences"):
        read(opened(blank + as_conllu([["word"]], ["X"])))


def test_a_broken_download_leaves_nothing_in_the_cache(server, tmp_path):
    for broken in (server.whole[:-4], server.whole[:99], b"<html>Log in first</html>"):
        server.sent = broken
        with pytest.raises(InputError, match="cannot download"):
            read("ud:en_ewt")
        assert list((tmp_path / "ud-2.15").iterdir()) == []


def test_offline_the_message_says_what_to_fetch_by_hand(server):
    server.http.shutdown()
    server.http.server_close()
    with pytest.raises(InputError, match=r"Fetch http.*r2\.15\.tar\.gz by hand") as error:
        read("ud:en_ewt")
    with open(str(error.value).partition("save it as ")[2], "wb") as file:  # noqa: PTH123
        file.write(server.whole)
    assert read("ud:en_ewt").sentences == [["train"], ["dev"]]
