"""Names that are typed into classes.tsv, and classes for other tools."""

import csv
import io
import shutil

import conllu
import numpy as np
import pytest
from helpers import GOLD, LEXICON, ROOT, SENTENCES, as_conllu, seeded
from hypothesis import given
from hypothesis import strategies as st

import ppl_pos
from ppl_pos import InputError
from ppl_pos.corpus.formats.cells import split_cells
from ppl_pos.runs.class_table import read_class_names
from ppl_pos.runtime.display import as_cell, from_cell

NAMES = ("dét; a", "", '=1+1,"x"', "NOUN")


@pytest.fixture
def folder(toy_run, toy_folder, tmp_path):
    return shutil.copytree(toy_folder, tmp_path / "run")


def type_names(folder, names, encoding="utf-8", rearrange=lambda rows: rows, **dialect):
    with (folder / "classes.tsv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.reader(file, delimiter="\t"))
    for row, name in zip(rows[1:], names, strict=True):
        row[1] = name
    with (folder / "classes.tsv").open("w", encoding=encoding, newline="") as file:
        csv.writer(file, **{"delimiter": "\t"} | dialect).writerows(rearrange(rows))


@pytest.mark.parametrize(
    "saved",
    [
        {},
        {"delimiter": ";", "encoding": "utf-8-sig"},
        {"delimiter": ",", "quoting": csv.QUOTE_ALL, "lineterminator": "\r"},
        {"encoding": "utf-16"},
        {"rearrange": lambda rows: [["My classes"], [], rows[0], *rows[:0:-1], [""] * 5]},
        {"rearrange": lambda rows: [["", *row[::-1], "a remark"] for row in rows]},
        {"rearrange": sorted},
    ],
    ids=["tabs", "semicolons", "quoted", "utf-16", "title", "columns moved", "header sorted"],
)
def test_names_survive_a_spreadsheet(folder, saved):
    type_names(folder, NAMES, **saved)
    assert ppl_pos.load(folder).class_names == NAMES


@pytest.mark.parametrize(
    "header",
    [
        ["classe", "nom", "occurrences", "types", "mots fréquents"],
        ["类", "名称", "词次", "词数", "常用词"],
        ["id", "class", "name_count", "n", "words"],
        None,
    ],
)
@pytest.mark.parametrize("order", [(0, 1, 2, 3, 4), (4, 3, 2, 1, 0), (0, 4, 2, 1), (1, 0)])
@pytest.mark.parametrize("delimiter", "\t;")
def test_columns_are_found_under_any_header(tmp_path, header, order, delimiter):
    def rearrange(rows):
        table = [*[header] * bool(header), *rows[:0:-1]]
        return [["My classes"], *([row[column] for column in order] for row in table)]

    folder = shutil.copytree(
        ROOT / "tests" / "released" / "checkpoint-1-exchange", tmp_path / "run"
    )
    run = ppl_pos.load(folder)
    type_names(folder, NAMES, rearrange=rearrange, delimiter=delimiter)
    assert read_class_names(folder, ("",) * 4, None, run) == NAMES


def test_other_columns_are_not_taken_for_names(tmp_path):
    ppl_pos.fit(SENTENCES, 4, model="anchor", out=tmp_path, progress=False)
    rows = [line.split("\t") for line in (tmp_path / "classes.tsv").read_text().splitlines()[1:]]
    (tmp_path / "classes.tsv").write_text("".join("\t".join([*r, "sure"]) + "\n" for r in rows))
    assert ppl_pos.load(tmp_path).class_names == ("",) * 4
    (tmp_path / "classes.tsv").write_text("".join("\t".join([r[0], *r[4:]]) + "\n" for r in rows))
    with pytest.raises(InputError, match="which column has the names"):
        ppl_pos.load(tmp_path)


def test_names_in_a_legacy_code_page(folder):
    type_names(folder, NAMES, encoding="cp1252")
    with pytest.raises(InputError, match=r"classes\.tsv.*--encoding"):
        ppl_pos.load(folder)
    assert ppl_pos.load(folder, encoding="cp1252").class_names == NAMES


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("DET\nNOUN\n", "cannot tell which column has the class numbers"),
        ("a\tb\tc\n1\t0\tX\n0\t1\tY\n2\t2\tY\n3\t3\tY\n", "which column has the class numbers"),
        ("Klasse\tEtikett\tNotiz\n0\tDET\tsicher\n", "cannot tell which column has the names"),
        ("Klasse\tEtikett\nO\tDET\n1\tADJ\n", "line 2: 'O' is not a class"),
        ("O\tDET\t60\n1\tADJ\t28\n", "line 1: 'O' is not a class"),
        ("Klasse\tTokens\n0\t60\n", "cannot tell which column has the names"),
        ("Klasse\tEtikett\n1\tDET\n4\tADJ\n", "line 3: '4' is not a class"),
        ("class\tname\n7\tDET\n", "line 2: '7' is not a class from 0 to 3"),
        ("class;name\n1;DET\n1;ADJ\n", "line 3: class 1 has a second row"),
        ("class\tname\ttokens\n1\t\tDET\t40\n", "line 2: .*a tab too many"),
    ],
)
def test_a_bad_table_is_named_with_its_line(folder, text, message):
    (folder / "classes.tsv").write_text(text)
    with pytest.raises(InputError, match=message):
        ppl_pos.load(folder)


@seeded
@given(st.lists(st.text("a=\"';,1 é").map(str.strip), min_size=2), st.sampled_from("\t;,"))
def test_cells_come_back_from_a_table_and_are_never_formulas(texts, separator):
    line = io.StringIO()
    csv.writer(line, delimiter=separator, lineterminator="").writerow(map(as_cell, texts))
    cells = split_cells(line.getvalue(), separator)
    assert list(map(from_cell, cells)) == texts and not any(c.startswith("=") for c in cells)


@seeded
@given(
    st.binary(max_size=30)
    | st.tuples(st.sampled_from(["class\tname\n", ""]), st.text('01a\t;"\n')).map(
        lambda s: "".join(s).encode()
    )
)
def test_any_bytes_give_names_or_a_clear_error(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "classes.tsv"
    path.write_bytes(content)
    try:
        assert len(read_class_names(path.parent, ("", ""), None)) == 2
    except InputError as error:
        assert str(path) in str(error)


def tokens_of(text):
    return [token for sentence in conllu.parse(text) for token in sentence]


def test_names_fill_upos_and_doubtful_tokens_show(folder, toy_run):
    name_of = {word: name for name, words in LEXICON.items() for word in words}
    type_names(folder, [name_of[words[0]] for words in toy_run.top_words()])
    run = ppl_pos.load(folder)
    tokens = tokens_of(run.tag_conllu(SENTENCES))
    assert [token["upos"] for token in tokens] == GOLD
    assert min(float(token["misc"]["Confidence"]) for token in tokens) > 0.95
    known, *unknown = tokens_of(run.tag_conllu([["the", *"語" * 5]]))
    assert known["misc"]["Confidence"] == "1.00"
    assert min(float(token["misc"]["Confidence"]) for token in unknown) < 0.8

    annotated = as_conllu([["the", "cats"]], ["X", "_"])
    with pytest.warns(UserWarning, match="--replace-upos"):
        assert [t["upos"] for t in tokens_of(run.tag_conllu(io.StringIO(annotated)))] == [
            "X",
            "NOUN",
        ]
    replaced = run.tag_conllu(io.StringIO(annotated), replace_upos=True)
    assert [token["upos"] for token in tokens_of(replaced)] == ["DET", "NOUN"]
    assert run.tag_conllu(io.StringIO(replaced), replace_upos=True) == replaced


def test_classes_with_one_name_pool_their_confidence(folder):
    type_names(folder, ["X"] * 4)
    tokens = tokens_of(ppl_pos.load(folder).tag_conllu([["the", *"語" * 5]]))
    assert {token["misc"]["Confidence"] for token in tokens} == {"1.00"}


def test_export_as_mkcls(tmp_path):
    text = [["The", "cats", "liked", "New York"], *SENTENCES]
    run = ppl_pos.fit(text, 4, model="exchange", progress=False)
    with pytest.warns(UserWarning, match="'New York'.*left out"):
        run.export(tmp_path / "en.vcb.classes")
    rows = [line.split("\t") for line in (tmp_path / "en.vcb.classes").read_text().splitlines()]
    classes = {word: int(tag) for word, tag in rows}
    assert list(classes) == sorted({"The", *(word for words in SENTENCES for word in words)})
    assert classes["The"] == classes["the"] == run.classes[0] + 2
    boundary, empty, *members = (tmp_path / "en.vcb.classes.cats").read_text().splitlines()
    assert (boundary, empty) == ("0:$,", "1:")
    assert {w: int(m[0]) for m in members for w in m[2:].split(",")[:-1]} == classes


def test_export_as_paths(toy_run, tmp_path):
    toy_run.export(tmp_path / "paths", format="paths")
    rows = [line.split("\t") for line in (tmp_path / "paths").read_text().splitlines()]
    path_of = {word: path for path, word, _ in rows}
    paths = [{path_of[word] for word in words} for words in LEXICON.values()]
    assert list(map(len, paths)) == [1] * 4 and len(set.union(*paths)) == 4
    assert sum(2.0 ** -len(path) for path in set.union(*paths)) == 1  # the leaves of a full tree
    counts = dict(zip(*np.unique(np.concatenate(SENTENCES), return_counts=True), strict=True))
    assert {word: int(count) for _, word, count in rows} == counts
