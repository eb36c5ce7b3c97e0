"""Files for other tools, which split them at white space of any kind."""

import gzip
import io
import json
import sys
from collections import Counter

import pytest
from helpers import as_conllu

import ppl_pos
from ppl_pos.alignment import Aligner
from ppl_pos.corpus.ngrams.files import read_ngrams

SPACES = [c for c in map(chr, range(sys.maxunicode + 1)) if c.isspace() and c not in "\t\n\r"]
TEXT = [["the", word, "ends"] for word in ["dog", "\\u00a0", *(f"a{space}b" for space in SPACES)]]


@pytest.fixture(scope="module")
def run():
    return ppl_pos.fit(TEXT, 3, model="brown", progress=False)


@pytest.mark.parametrize(("format", "width"), [("mkcls", 2), ("dictionary", 2), ("paths", 3)])
def test_words_with_any_space_are_left_out(run, format, width, tmp_path):
    with pytest.warns(UserWarning, match="words with spaces"):
        run.export(tmp_path / "out", format=format)
    rows = [line.split() for line in (tmp_path / "out").read_text("utf-8").splitlines()]
    assert {row[width - 2] for row in rows} == {"the", "dog", "\\u00a0", "ends"}
    assert set(map(len, rows)) == {width}


def test_ngram_files_escape_any_space(tmp_path):
    text = [words for words in TEXT if not {"\u2000", "\u2001"} & set(words[1])]  # NFC has others
    ppl_pos.count_ngrams(text, tmp_path, order=3, cutoff=1, progress=False)
    for order in (1, 2, 3):
        (path,) = tmp_path.glob(f"{order}gms/*")
        lines = gzip.decompress(path.read_bytes()).decode().splitlines()
        assert {len(line.split()) for line in lines} == {order + 1}
    vocabulary = read_ngrams(tmp_path, None, None, "auto").corpus.vocabulary
    assert set(vocabulary) == {word for words in text for word in words}
    assert json.loads((tmp_path / "ngrams.json").read_text())["format_version"] == 2


@pytest.mark.parametrize("space", ["\xa0", "\u3000", "\u2028"])
@pytest.mark.parametrize(
    "row",
    [
        as_conllu([["dog"]], ["_"]).rstrip()[:-1] + "SpacesAfter=",
        "# global.columns = FORM MISC\ndog\tSpacesAfter=",
    ],
)
def test_a_space_that_ends_misc_is_kept(run, row, space):
    assert f"\tSpacesAfter={space}|Class=" in run.tag_conllu(io.StringIO(f"{row}{space} \n"))


@pytest.mark.parametrize("direction", ["forward", "reverse"])
def test_the_table_of_translations_has_the_relative_frequencies(direction, ppl, tmp_path):
    """With a word on each side, and none that is more often unlinked, EM only counts."""
    pairs = [("house", "casa")] * 3 + [("house", "hogar"), ("home", "casa")]
    pairs += [("home", "hogar")] * 3 + [("10\xa0000", "diez")] * 4
    lines = [" ||| ".join(pair) for pair in pairs]
    options = {"model": "model1", "features": "none", "agreement": False, "sweeps": 1}
    Aligner.fit(lines, **options, out=tmp_path / "run", progress=False)
    (tmp_path / "pairs.txt").write_text("\n".join(lines), "utf-8")
    with pytest.warns(UserWarning, match=r"such as '10\\xa0000'"):
        ended = ppl("align", "pairs.txt", "--run", "run", "--table", "t", "--direction", direction)
    assert ended[0] == 0 and len(ended[1].splitlines()) == len(lines)
    rows = [line.split("\t") for line in (tmp_path / "t").read_text("utf-8").splitlines()]
    counts = Counter(pair[:: 1 if direction == "forward" else -1] for pair in pairs[:8])
    expected = sorted(counts, key=lambda pair: (pair[0], -counts[pair]))
    assert [(given, word) for given, word, _ in rows] == expected
    assert [float(row[2]) for row in rows] == pytest.approx([0.75, 0.25] * 2, abs=0.02)
