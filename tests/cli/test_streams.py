"""`tag` on a text in pieces, or on a pipe, gives what it gives on the whole."""

import gzip
import io
import json
import os
import subprocess
import sys
import threading
import tracemalloc
import warnings
from itertools import chain
from pathlib import Path

import conllu
import pytest
from helpers import SENTENCES, as_conllu, in_matrix

import ppl_pos
from ppl_pos.annotation import Annotator
from ppl_pos.cli.printing import show_warnings_once
from ppl_pos.corpus.document import Tagged
from ppl_pos.corpus.formats.conllu import TagColumn
from ppl_pos.corpus.output import PieceTagger, tagged_conllu, tagged_records
from ppl_pos.corpus.reading import read

pytestmark = pytest.mark.filterwarnings("ignore:the text is raw prose")

UPOS = TagColumn("upos", False)
RAW = [f"{' '.join(words).capitalize()}." for words in SENTENCES]
# Each layout as the parts that a writer could send, of which each ends a sentence.
PARTS = {
    "text": [" ".join(words) + "\n" for words in SENTENCES],
    "prose": [f"{line}\n" for line in RAW],
    "prose-lines": [f"{line}\n" for line in RAW],
    "conllu": [as_conllu([words], "X" * 9) for words in SENTENCES],
    "commented": [
        f"# sent_id = s{n}\n\n{as_conllu([w], 'X' * 9)}" for n, w in enumerate(SENTENCES)
    ],
    "conllu-plus": [
        "# global.columns = FORM UPOS\n" * (n == 0) + "".join(f"{w}\tX\n" for w in words) + "\n"
        for n, words in enumerate(SENTENCES)
    ],
    "columns": [
        "".join(f"{word}\tN{word[0].upper()}\n" for word in words) + "\n" for words in SENTENCES
    ],
    "slash": [
        " ".join(f"{word}/N{word[0].upper()}" for word in words) + "\n" for words in SENTENCES
    ],
    "numbered": [f"{n}\t{line}\n" for n, line in enumerate(RAW, 1)],
    "trees": [
        f"(S\n{''.join(f' (N{len(w)} {w}){chr(10)}' for w in words)})\n" for words in SENTENCES
    ],
    "table": [
        "id,text\n" * (n == 0) + f'{n},"{line}\n\n""{line}"""\n' for n, line in enumerate(RAW)
    ],
    "tokens": [json.dumps({"tokens": words}) + "\n" for words in SENTENCES],
    "records": [json.dumps({"id": n, "text": line}) + "\n" for n, line in enumerate(RAW)],
}


# In these, only the next row shows that a sentence is over.
ROWS = [(n, w, w[-1]) for n, words in enumerate(SENTENCES) for w in [*words, "."]]
UNPARTED = {
    "ids": ["sentence,word,tag\n", *(f"{n // 2},{word},{tag}\n" for n, word, tag in ROWS)],
    "stops": [f"{word}\t{tag}\n" for _, word, tag in ROWS * 2],
}


def format_of(layout):
    return layout if layout.startswith("prose") else None


def by_length(document):
    return Tagged([len(word) for word in chain(*document.sentences)], None, None)


def whole(path, format=None):
    return "".join(tagged_conllu([path], None, format, by_length, UPOS))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("streams") / "run"
    ppl_pos.fit(SENTENCES, 4, model="brown", out=folder, progress=False)
    return folder


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr("ppl_pos.corpus.pieces._CHARACTERS", 500)
    monkeypatch.setattr("ppl_pos.corpus.pieces._HEAD", 400)
    monkeypatch.setattr("ppl_pos.corpus.sources.decoding.blocks.__defaults__", (300,))


@pytest.fixture
def send(monkeypatch):
    """Writes to a pipe that is standard input, and with None closes it."""
    reader, writer = os.pipe()
    with os.fdopen(reader) as stdin, os.fdopen(writer, "wb", buffering=0) as pipe:
        monkeypatch.setattr(sys, "stdin", stdin)
        yield lambda data: pipe.close() if data is None else pipe.write(data)


@pytest.mark.parametrize("layout", PARTS | UNPARTED)
def test_pieces_give_what_the_whole_gives(layout, folder, small_pieces, ppl, tmp_path):
    (tmp_path / "text").write_text("".join((PARTS | UNPARTED)[layout]))
    format = format_of(layout)
    assert len(list(tagged_conllu(["text"], None, format, by_length, UPOS))) > 1
    printed = ppl("tag", folder, "text", "text", *["--format", format] * bool(format))[1]
    assert printed == ppl_pos.load(folder).tag_conllu(["text", "text"], format=format)


@pytest.mark.timeout(60)
@pytest.mark.parametrize("layout", PARTS)
def test_each_sentence_is_answered_before_the_next_is_sent(layout, send, tmp_path):
    answers, got = tagged_conllu(["-"], None, format_of(layout), by_length, UPOS), []
    for part in PARTS[layout][:30]:
        send(part.encode())
        got.append(next(answers))
    send(None)
    (tmp_path / "text").write_text("".join(PARTS[layout][:30]))
    assert "".join([*got, *answers]) == whole(tmp_path / "text", format_of(layout))


@pytest.mark.timeout(60)
def test_a_comment_or_half_a_sentence_is_waited_out(send):
    lines = iter(f"# sent_id = a\n{PARTS['conllu'][0]}".splitlines(keepends=True))
    send(next(lines).encode())

    def type_slowly():
        for number, line in enumerate(lines):
            threading.Event().wait(0.1 if number == 0 else 0.01)
            send(line.encode())

    threading.Thread(target=type_slowly).start()
    (tokens,) = conllu.parse(next(tagged_conllu(["-"], None, None, by_length, UPOS)))
    assert (tokens.metadata, [t["form"] for t in tokens]) == ({"sent_id": "a"}, SENTENCES[0])


@pytest.mark.timeout(60)
def test_a_first_line_that_misled_gives_a_warning(send):
    answers = tagged_conllu(["-"], None, None, by_length, UPOS)
    send(b"hello\n")
    assert "\thello\t" in next(answers)
    send(PARTS["slash"][0].encode() * 9)
    with pytest.warns(UserWarning, match="now looks like word/TAG text: name its --format"):
        next(answers)


@pytest.mark.parametrize("save", [str.encode, lambda text: gzip.compress(text.encode("utf-16"))])
def test_a_file_in_a_pipe_is_read_as_the_file_is(save, send, tmp_path):
    """The abbreviation does not show in the first line alone."""
    (tmp_path / "text").write_bytes(content := save("Dr. Who left.\nDr. No came.\n"))
    send(content)
    send(None)
    piped = whole("-", "prose")
    assert piped == whole(tmp_path / "text", "prose") and piped.count("\tDr.\t") == 2


@pytest.mark.timeout(60)
def test_no_row_is_lost_when_later_ones_show_that_the_text_is_raw(send):
    answers = tagged_conllu(["-"], None, None, by_length, UPOS)
    send(b"id,text\n1,the (old) cats liked owls\n")
    assert "# text = the (old) cats liked owls\n" in next(answers)
    send(b"2,Owls left. Cats came.\n")
    texts = [tokens.metadata["text"] for tokens in conllu.parse(next(answers))]
    assert texts == ["Owls left .", "Cats came ."]


def test_rows_are_picked_by_a_value_that_only_the_last_has(small_pieces, tmp_path):
    rows = ["lang,text", *(f"en,{' '.join(words)}" for words in SENTENCES), "xx,na kelo lakan"]
    (tmp_path / "text").write_text("\n".join(rows))
    (tokens,) = conllu.parse(whole(tmp_path / "text", "table:text@xx"))
    assert tokens.metadata["text"] == "na kelo lakan"


def test_a_workbook_in_a_pipe_is_read_whole(send):
    book, content = pytest.importorskip("openpyxl").Workbook(), io.BytesIO()
    for row in (["id", "text"], [1, "the cats liked owls"]):
        book.active.append(row)
    book.save(content)
    send(content.getvalue())
    send(None)
    assert "# text = the cats liked owls\n" in whole("-")


def test_memory_does_not_grow_with_the_text_or_its_words(monkeypatch, small_pieces, tmp_path):
    monkeypatch.setattr("ppl_pos.corpus.pieces._CHARACTERS", 5000)

    def peak(lines):
        path = tmp_path / "text"
        path.write_text("".join(f"the w{n}a saw a w{n}b\n" for n in range(lines)))
        tracemalloc.start()
        for _ in tagged_conllu([path], None, "text", by_length, UPOS):
            pass
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(6000) < 1.5 * peak(600)


@pytest.mark.parametrize(
    ("layout", "line", "flags"),
    [("conllu", "3\tcut off", []), ("slash", "bare", []), ("records", "{]", ["--output", "jsonl"])],
)
def test_a_fault_in_a_later_piece_has_its_line(layout, line, flags, folder, small_pieces, ppl):
    lines = "".join(PARTS[layout]).split("\n")
    lines[120] = line
    Path("text").write_text("\n".join(lines))
    status, printed, _ = ppl("tag", folder, "text", *flags)
    assert status.startswith("error: text, line 121: ") and printed


def test_a_warning_is_shown_once_whatever_its_counts(monkeypatch):
    monkeypatch.setattr(warnings, "formatwarning", None)  # restored afterwards
    show_warnings_once()
    messages = ["a1 has 2 lists", "a1 has 1,300 lists", "a2 has 2 lists"]
    shown = [warnings.formatwarning(message, UserWarning, "", 0) for message in messages]
    assert shown == ["warning: a1 has 2 lists\n", "", "warning: a2 has 2 lists\n"]


@pytest.mark.parametrize("name", ["document", "genre"])
def test_covariates_go_on_from_piece_to_piece(name, small_pieces, tmp_path):
    comments = {0: "# genre = news\n", 20: "# newdoc id = second\n", 70: "# newdoc\n"}
    files, values = [tmp_path / "a", tmp_path / "b"], []
    for file in files:
        file.write_text("".join(comments.get(n, "") + s for n, s in enumerate(PARTS["conllu"])))

    def note(document, seen):
        values.extend(document.covariate(name))
        return by_length(document)

    assert len(list(tagged_conllu(files, None, None, PieceTagger(note), UPOS))) > 20
    assert values == read(files).covariate(name)


@pytest.mark.matrix
def test_each_copy_of_a_sentence_keeps_its_answer(small_pieces, ppl, tmp_path):
    text = [["the", "cats"], *SENTENCES, ["the", "cats"]]
    (tmp_path / "text").write_text("".join(" ".join(words) + "\n" for words in text))
    ppl_pos.fit("text", 4, model="brown", out="run", progress=False)
    annotator = Annotator("run", progress=False)
    annotator.answer(1, 2, "NOUN")
    annotator.answer(len(text), 2, "VERB")
    annotator.learn()
    first, *_, last = conllu.parse(ppl("tag", "run", "text")[1])
    assert (first[1]["upos"], last[1]["upos"]) == ("NOUN", "VERB")


RECORDS = [
    '{"id":"d7","text":"Na tamu  lakan. Ti kelo mipan."}',
    '{"id":"d8","text":""}',
    "",
    ' { "n": 1.10, "e": 1e999, "id": "a", "id": "b", "ppl-pos": [], "text": "\\u00e9 😀 wiri." } ',
    '{"id":"d9","text":null}',
    "{}",
]


def test_records_come_back_with_their_fields_and_offsets(folder, ppl, tmp_path):
    (tmp_path / "in.jsonl").write_text("\n".join(RECORDS), "utf-8")
    with pytest.warns(UserWarning, match="raw prose"):
        printed = ppl("tag", folder, "in.jsonl", "--output", "jsonl")[1]
    found = []
    for given, line in zip(RECORDS, printed.splitlines(), strict=True):
        before, _, after = given.rpartition("}")
        assert line.startswith(before) and line.endswith(after)
        if given:
            record = json.loads(line)
            found.append(sentences := record.pop(list(record)[-1]))
            assert record == json.loads(given)
            assert all(
                record["text"][t["start"] : t["end"]] == t["text"] for t in chain(*sentences)
            )
    words = [[[token["text"] for token in tokens] for tokens in each] for each in found]
    first = [["Na", "tamu", "lakan", "."], ["Ti", "kelo", "mipan", "."]]
    assert words == [first, [], [["é", "😀", "wiri", "."]], [], []]
    classes = ppl_pos.load(folder).tag(first)
    assert [[token["class"] for token in tokens] for tokens in found[0]] == classes


@pytest.mark.parametrize("field", ["tokens", "text"])
def test_nested_records_in_pieces_read_back_as_they_were(field, small_pieces, tmp_path):
    values = [[], *SENTENCES] if field == "tokens" else ["", *map(" ".join, SENTENCES)]
    path = tmp_path / "in.jsonl"
    path.write_text("".join(json.dumps({"doc": {field: value}}) + "\n" for value in values))
    printed = "".join(tagged_records([path], None, None, by_length))
    tags = [[t["tag"] for t in chain(*json.loads(row)["ppl-pos"])] for row in printed.splitlines()]
    assert tags == [[str(len(word)) for word in words] for words in [[], *SENTENCES]]
    again = ppl_pos.read(io.StringIO(printed))
    assert (again.sentences, again.gold) == (SENTENCES, {})


@pytest.mark.timeout(60)
def test_an_empty_record_and_a_blank_token_are_answered_in_place(send):
    answers = tagged_records(["-"], None, None, PieceTagger(lambda text, seen: by_length(text)))
    send(b'{"id": "a", "tokens": []}\n')
    assert json.loads(next(answers))["ppl-pos"] == []
    send('{"id": "b", "tokens": ["a", " ", "b\u2028é"]}\n'.encode())
    line = next(answers)
    assert [token["tag"] for token in json.loads(line)["ppl-pos"][0]] == ["1", None, "3"]
    assert line.count("\u2028") == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("the cats\n", "is tokenized text"),
        ('["the", "cats"]\n', "line 1: tags can be added only to an object"),
        in_matrix('{"text":\n"the cats"}\n', "line 1: tags can be added only to an object"),
    ],
)
def test_what_has_no_records_is_refused(text, message, folder, ppl, tmp_path):
    (tmp_path / "text").write_text(text)
    status, printed, _ = ppl("tag", folder, "text", "--output", "jsonl")
    assert message in status and not printed


@pytest.mark.system
def test_a_process_answers_line_by_line_and_stops_with_its_reader(folder):
    command = [sys.executable, "-m", "ppl_pos", "tag", folder, "-"]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen(command, text=True, bufsize=1, **pipes) as process:
        for number in (1, 2):
            print("a cats", file=process.stdin)
            answer = "".join(iter(process.stdout.readline, "\n"))
            assert answer.startswith(f"# sent_id = {number}\n# text = a cats\n")
        process.stdout.close()
        print("a cats", file=process.stdin)
        assert (process.wait(), process.stderr.read()) == (0, "")
