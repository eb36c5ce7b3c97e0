"""labels.tsv as spreadsheets and people save it."""

import csv
import io
import re
import shutil

import pytest
from annotating import annotator_of, answers_of, rows_of
from helpers import SAVED_AS

import ppl_pos
from ppl_pos import InputError
from ppl_pos.annotation.tagset import read_tags

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

WORDS = ['"', "café", "=1+1", "007", "3/4", "true", "猫", "'s", "a,b;c", "-", "Жук", "ő"]
TAGS = ["PUNCT", "NOUN", "SYM", "NUM", "NUM", "ADJ", "NOUN", "PART", "X", "PUNCT", "PROPN", "PRON"]
EXPECTED = {(2, token): tag for token, tag in enumerate(TAGS, 1)}


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    folder = tmp_path_factory.mktemp("filled")
    ppl_pos.fit([WORDS[::-1], WORDS], 2, model="brown", out=folder, progress=False)
    annotator = annotator_of(folder)
    for place, tag in EXPECTED.items():
        annotator.answer(*place, tag)
    annotator.learn()
    for name in (".labels-last-seen.tsv", "tagger.npz"):
        (folder / name).unlink()
    return folder


@pytest.fixture
def folder(filled, tmp_path):
    return shutil.copytree(filled, tmp_path / "run")


def written(rows, delimiter="\t", **options):
    writer = csv.DictWriter(text := io.StringIO(), list(rows[0]), delimiter=delimiter, **options)
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def changed(rows, **changes):
    return [row | {name: change(row[name]) for name, change in changes.items()} for row in rows]


def learned(folder, content, **options):
    (folder / "labels.tsv").write_bytes(content if isinstance(content, bytes) else content.encode())
    annotator_of(folder, **options).learn()
    return ppl_pos.load(folder).label([WORDS])[0]


def retagged(folder, tags):
    return written([row | {"tag": tag} for row, tag in zip(rows_of(folder), tags, strict=True)])


def converted(word):
    word = word.removeprefix("'")
    return {"=1+1": "2", "007": "7", "3/4": "04-Mar", "true": "WAHR"}.get(word, word)


FORMS = {
    "all cells quoted": lambda rows: written(rows, quoting=csv.QUOTE_ALL),
    "commas": lambda rows: written(rows, ","),
    "semicolons": lambda rows: written(rows, ";"),
    "a title": lambda rows: "My answers\t\t\n\n" + written(rows),
    "empty rows": lambda rows: written(rows).replace("\n", "\n\t\t\t\n"),
    "sorted rows": lambda rows: written(sorted(rows, key=lambda row: row["tag"])),
    "a sorted header": lambda rows: "".join(sorted(written(rows).splitlines(True))),
    "moved columns": lambda rows: written([dict(reversed(row.items())) for row in rows]),
    "a capitalized header": lambda rows: written(
        [{name.title(): cell for name, cell in row.items()} for row in rows]
    ),
    "decimals": lambda rows: written(changed(rows, sentence="{}.0".format, token="{},00".format)),
    "wide digits": lambda rows: written(changed(rows, sentence=lambda _: "\uff12")),
    "padded tags": lambda rows: written(changed(rows, tag=" {}\xa0".format)),
    "converted words": lambda rows: written(changed(rows, word=converted)),
    "only the needed columns": lambda rows: written(
        [{name: row[name] for name in ("sentence", "token", "word", "tag")} for row in rows]
    ),
    "cp1252": lambda rows: written(rows).encode("cp1252", "replace"),
    "cp1251": lambda rows: written(rows).encode("cp1251", "replace"),
    "opened as Latin-1": lambda rows: written(rows).encode().decode("cp1252").encode("utf-16"),
}


def test_no_cell_starts_as_a_formula(folder):
    cells = [row[name] for row in rows_of(folder) for name in ("word", "context")]
    assert "'=1+1" in cells and not any(re.match(r"[-+=@\d]", cell) for cell in cells)


@pytest.mark.parametrize("form", FORMS)
def test_a_saved_sheet_gives_the_same_answers(folder, form):
    assert learned(folder, FORMS[form](rows_of(folder))) == TAGS
    annotator_of(folder).ask(1)
    rows = sorted(rows_of(folder)[:-1], key=lambda row: int(row["token"]))
    assert answers_of(folder) == EXPECTED and rows[6]["word"] == "猫"


@pytest.mark.parametrize("form", ["bom", "utf-16", "utf-16-le", "crlf", "cr", "no last newline"])
def test_other_encodings_and_line_endings(folder, form):
    assert learned(folder, SAVED_AS[form]((folder / "labels.tsv").read_text("utf-8"))) == TAGS


def test_a_tag_in_a_legacy_code_page_needs_its_name(folder):
    tags = ["сущ", "глаг"] * 6
    content = retagged(folder, tags).encode("cp1251", "replace")
    with pytest.raises(InputError, match=r"line 2: .* --encoding"):
        learned(folder, content)
    assert learned(folder, content, encoding="cp1251") == tags


def test_the_users_own_columns_stay(folder):
    notes = ['see "Kay",\npage 3', *[""] * 11]
    rows = [row | {"Note": note} for row, note in zip(rows_of(folder), notes, strict=True)]
    learned(folder, written(rows))
    annotator_of(folder).ask(1)
    assert [row["Note"] for row in rows_of(folder)] == [*notes, ""]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"token": "3"}, "line 3: token 3 of sentence 2 is '=1+1', and the row has 'café'"),
        ({"sentence": "1", "token": "11"}, "line 3: token 11 of sentence 1 has another context"),
        ({"sentence": "9"}, "line 3: the text has no token 2 in sentence 9"),
        ({"token": "two"}, "line 3: '2' and 'two' are not the numbers"),
        ({"tag": "NUON"}, "line 3: 'NUON' is not a UPOS tag, and may be a typo for NOUN"),
        ({"tag": "\uff2e\uff2f\uff35\uff2e"}, "is not a UPOS tag, and may be a typo for NOUN"),
        ({"tag": "PRT"}, "line 3: 'PRT' is not a UPOS tag, and may be a typo for PART"),
        ({"tag": "noun"}, "line 3: 'noun' is not a UPOS tag, and may be a typo for NOUN"),
        ({"token": "4", "word": "007", "context": ""}, "line 5: the same token is NOUN in"),
    ],
)
def test_a_faulty_row_is_named_and_nothing_is_changed(folder, change, cause):
    rows = rows_of(folder)
    rows[1] |= change
    (folder / "labels.tsv").write_bytes(content := written(rows).encode())
    with pytest.raises(InputError, match=re.escape(cause)):
        annotator_of(folder).ask(1)
    assert (folder / "labels.tsv").read_bytes() == content


@pytest.mark.parametrize(
    ("header", "cause"), [("label", "needs a header"), ("tag\tTag", "two columns called 'tag'")]
)
def test_a_header_that_leaves_a_doubt(folder, header, cause):
    with pytest.raises(InputError, match=cause):
        learned(folder, (folder / "labels.tsv").read_text("utf-8").replace("tag", header, 1))


def test_tags_of_the_users_own_need_no_list(folder):
    tags = ["nominal", "verbal"] * 6
    assert learned(folder, retagged(folder, tags)) == tags
    with pytest.warns(match="line 13: 'verbl' is rare, and may be a typo for verbal"):
        learned(folder, retagged(folder, [*tags[:-1], "verbl"]))


def test_listed_tags_are_kept_and_allow_no_other(folder, ppl):
    tags = ["-LRB-", "''", "=x", "two words"] * 3
    (folder.parent / "tags.txt").write_bytes(
        "-LRB-\tbracket\r\n''\r\n=x\r\ntwo words".encode("utf-16")
    )
    (folder / "labels.tsv").write_text(retagged(folder, tags), "utf-8")
    with pytest.warns(match="'two words' is taken for one tag"):
        assert ppl("annotate", folder, "--ask", 1, "--tags", "tags.txt")[0] == 0
    assert [row["tag"] for row in rows_of(folder)[:3]] == ["'-LRB-", "''", "'=x"]
    assert learned(folder, (folder / "labels.tsv").read_bytes()) == tags
    assert "\ttwo_words\t" in ppl_pos.load(folder).tag_conllu([WORDS])
    with pytest.raises(InputError, match=r"'NOUN' is not in .*tags\.txt"):
        annotator_of(folder).answer(1, 1, "NOUN")


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("a.csv", "tag,meaning\nN,noun\nV,verb\n", {"N": "noun", "V": "verb"}),
        ("a.txt", "Mine\n\nName;Abbreviation;Count\nnoun;N;4\n;V;2\n;;", {"N": "noun", "V": ""}),
        ("a.csv", 'N,"noun, name"\n",",comma\n', {"N": "noun, name", ",": "comma"}),
        ("a.csv", "```csv\nTag\nN\nV\n```\n", {"N": "", "V": ""}),
        ("a.csv", "N,V,ADJ\n", {"N": "", "V": "", "ADJ": ""}),
        ("a.txt", "N;SG\nN;PL\n,\n", {"N;SG": "", "N;PL": "", ",": ""}),
        ("tags.txt", "tag\nN\tnoun\n", {"tag": "", "N": "noun"}),
    ],
)
def test_a_list_of_tags_is_a_sheet_too(tmp_path, name, text, expected):
    (tmp_path / name).write_text(text)
    assert read_tags(tmp_path / name, None) == expected


def test_the_older_universal_tags_need_no_list(folder):
    tags = ["NOUN", "CONJ", "PRT", "."] * 3
    assert learned(folder, retagged(folder, tags)) == tags


def test_a_list_that_lacks_an_answer_is_not_kept(folder, ppl):
    assert "line 2 has 'PUNCT'" in ppl("annotate", folder, "--ask", 0, "--tags", "NOUN,V")[0]
    assert not (folder / "tags.txt").exists()
    assert ppl("annotate", folder, "--ask", 0, "--tags", "UPOS")[0] == 0
    assert len((folder / "tags.txt").read_text("utf-8").splitlines()) == 17


def test_a_copy_under_another_name_is_pointed_out(folder, ppl):
    (folder / "labels.csv").write_text(written(rows_of(folder), ","), "utf-8")
    with pytest.warns(match=r"labels\.csv is newer"):
        ppl("annotate", folder, "--ask", 0)
