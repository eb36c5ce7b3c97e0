"""`tag --into` writes a copy that differs from the file only by its tags."""

import codecs
import gzip
import io
import json
import lzma
import os
import re
from itertools import chain, cycle
from pathlib import Path

import conllu
import pytest
from helpers import SAVED_AS

import ppl_pos
from ppl_pos import InputError
from ppl_pos.corpus.document import Tagged
from ppl_pos.corpus.formats.detection import FORMATS
from ppl_pos.corpus.output import tagged_copy

TREEBANK = """\
# text = Don't, cafe\u0301
1-2	Don't	_	_	_	_	_	_	_	SpaceAfter=No
1	Do	do	AUX	mine	_	0	root	_	Class=mine|Confidence=high
2	n't	not	_	_	_	1	advmod	_	_
2.1	do	do	VERB	_	_	_	_	1:conj	CopyOf=1
3	cafe\u0301	_	NOUN	_	_	1	obj	_	ppl-pos=checked|SpacesAfter=\xa0x

"""
RECORDS = '{"n":1.10,"tokens":["the","cafe\u0301"],"tags":["D","N"]}\n{"n":2,"tokens":[]}\n'
ADDED = r"\|?ppl-pos(-2)?=L\d(\|ppl-pos(-2)?-confidence=0.50)" r'|, "ppl-pos": \[(\[.*?\])?\]'


def with_mixed_ends(text):
    ends = cycle(["\r\n", "\n", "\n", "\r\n\ufeff", "\r\n"])
    return ("".join(line + next(ends) for line in text.splitlines()) + "\x1a").encode()


def by_length(document):
    names = [f"L{len(word)}" for word in chain(*document.sentences)]
    return Tagged(None, names, [0.5] * len(names))


def copy_of(content, folder, tag=by_length, encoding=None, format=None, suffix=""):
    (folder / "original").write_bytes(content)
    return b"".join(tagged_copy(folder / "original", suffix, encoding, format, tag))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("into") / "run"
    text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
    ppl_pos.fit(text, 2, model="brown", out=folder, progress=False)
    return folder


@pytest.mark.parametrize("text", [TREEBANK, RECORDS], ids=["conllu", "jsonl"])
@pytest.mark.parametrize("saved_as", sorted({*SAVED_AS, "mixed"} - {"gzip", "bzip2", "xz"}))
def test_no_other_byte_changes(text, saved_as, monkeypatch, tmp_path):
    monkeypatch.setattr("ppl_pos.corpus.pieces._CHARACTERS", 300)
    save = SAVED_AS.get(saved_as, with_mixed_ends)
    plain = copy_of((text * 12).encode(), tmp_path).decode()
    assert plain.count("L5") == 12
    assert re.sub(ADDED, "", plain).replace("\t\n", "\t_\n") == text * 12
    assert copy_of(save(text * 12), tmp_path) == save(plain)


def test_conllu_keeps_the_users_tags_and_items(tmp_path):
    (before,) = conllu.parse(TREEBANK)
    (after,) = conllu.parse(copy_of(TREEBANK.encode(), tmp_path).decode())
    assert [{**t, "misc": 0} for t in after] == [{**t, "misc": 0} for t in before]
    added = {"ppl-pos": "L2", "ppl-pos-confidence": "0.50"}
    assert after[1]["misc"] == before[1]["misc"] | added
    assert (after[4]["misc"]["ppl-pos"], after[4]["misc"]["ppl-pos-2"]) == ("checked", "L5")


def test_lines_that_a_writer_adds_end_as_their_neighbours_do(monkeypatch, tmp_path):
    def write_tags(text, source, tag):
        return "top\n" + text.replace("b", "b\nafter b").replace("d", "d\nafter d")

    monkeypatch.setitem(FORMATS, "text", FORMATS["text"]._replace(write_tags=write_tags))
    copy = copy_of(codecs.BOM_UTF8 + b"a\r\nb\nc\r\nd", tmp_path, format="text")
    assert copy == codecs.BOM_UTF8 + b"top\r\na\r\nb\nafter b\nc\r\nd\r\nafter d"


def test_compression_follows_the_name_of_the_copy(tmp_path):
    plain, packed = copy_of(RECORDS.encode(), tmp_path), gzip.compress(RECORDS.encode())
    assert copy_of(packed, tmp_path) == plain
    assert gzip.decompress(copy_of(packed, tmp_path, suffix=".gz")) == plain
    assert lzma.decompress(copy_of(packed, tmp_path, suffix=".XZ")) == plain


def test_a_code_page_is_kept_or_named(tmp_path):
    row = "1\tcafé" + "\t_" * 8
    content, options = row.encode("cp1252"), {"encoding": "cp1252"}
    copy = copy_of(content, tmp_path, lambda _: Tagged(None, ["é|n"], None), **options)
    assert copy.decode("cp1252") == row[:-1] + "ppl-pos=é\\pn"
    with pytest.raises(InputError, match="'名', which cp1252 cannot hold"):
        copy_of(content, tmp_path, lambda _: Tagged(None, ["名"], None), **options)


def test_a_workbook_is_not_copied_as_text(tmp_path):
    book, content = pytest.importorskip("openpyxl").Workbook(), io.BytesIO()
    book.active.append(["the cats liked owls"])
    book.save(content)
    with pytest.raises(InputError, match="save it as CSV"):
        copy_of(content.getvalue(), tmp_path, format="table")


def test_the_command_writes_the_runs_classes(run, ppl):
    Path("in.jsonl").write_text('{"text": "a cat"}\n')
    assert ppl("tag", run, "in.jsonl", "--into", "new/copy")[:2] == (0, "Saved in new/copy\n")
    (tokens,) = json.loads(Path("new/copy").read_text())["ppl-pos"]
    assert [[token["class"] for token in tokens]] == ppl_pos.load(run).tag([["a", "cat"]])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("original --into original", "is original itself"),
        ("original --into soft", "is original itself"),
        ("soft --into original", "is soft itself"),
        ("original --into hard", "is original itself"),
        ("original --into new/../original", "is original itself"),
        ("original plain --into copy", "2 are named"),
        ("- --into copy", "- is no such file"),
        ("plain --into copy", "plain is tokenized text, and --into can add tags only to"),
        ("faulty --into copy", "faulty, line 71: "),
        ("original --into copy --replace-upos", "replaces no column"),
        ("original --into copy --output jsonl", "takes no --output"),
    ],
)
def test_after_an_error_every_file_is_as_it_was(arguments, message, run, ppl, monkeypatch):
    monkeypatch.setattr("ppl_pos.corpus.pieces._CHARACTERS", 300)
    texts = {"original": TREEBANK, "faulty": TREEBANK * 10 + "1\tx", "plain": "a b", "copy": "old"}
    for name, text in texts.items():
        Path(name).write_text(text, "utf-8")
    Path("soft").symlink_to("original")
    os.link("original", "hard")
    assert message in ppl("tag", run, *arguments.split())[0]
    found = {path.name: path.read_text("utf-8") for path in Path().iterdir()}
    assert found == texts | {"soft": TREEBANK, "hard": TREEBANK}
