"""Signs that an orthography has as letters."""

import io
import json
import warnings

import pytest

import ppl_pos

CASES = {
    "Ta:mu na wiri: lakan. K+sa tamu=ke.": ("+:=", "Ta:mu na wiri: lakan . K+sa tamu=ke ."),
    "-Tamu =kelo lakan- na, ma⁵¹ tʰa˥.": ("-=¹⁵", "-Tamu =kelo lakan- na , ma⁵¹ tʰa˥ ."),
    "דער בית־ספֿר איז גרױס.": ("־", "דער בית־ספֿר איז גרױס ."),
}


def words_of(text, **options):
    sentences = ppl_pos.read(io.StringIO(text), **options).sentences
    return " ".join(map(" ".join, sentences))


@pytest.mark.parametrize("text", CASES)
def test_the_hint_names_the_letters_that_keep_words_whole(text):
    letters, expected = CASES[text]
    with pytest.warns(UserWarning, match="words were cut at") as caught:
        assert words_of(text, format="prose") != expected
    assert str(caught[0].message).endswith(f"--letters='{letters}'")
    with warnings.catch_warnings(action="error"):
        assert words_of(text, format="prose", letters=" ".join(letters)) == expected


def test_ordinary_punctuation_gives_no_hint():
    text = "Note: he paid $5 (and/or 3%) — a well-known *fact*; isn't it?! “Yes…” -- #1."
    with warnings.catch_warnings(action="error"):
        assert "Note : he" in words_of(text, format="prose")


def test_a_saved_run_keeps_its_letters_for_new_text(ppl, tmp_path):
    rows = [f'{n},"na ta:mu ke:lo {word}in."' for n, word in enumerate("abcdef")]
    (tmp_path / "text.csv").write_text("\n".join(["ID,Primary_Text", *rows]))
    (tmp_path / "new.txt").write_text("Zo:ra wiri: na.")
    with pytest.warns(UserWarning) as caught:
        ppl_pos.fit("text.csv", 2, model="brown", progress=False)
    assert any("--letters=':'" in str(warning.message) for warning in caught)
    with warnings.catch_warnings(action="ignore"):
        assert not ppl(
            "fit", "text.csv", "--model", "brown", "--tags", 2, "--letters", ":", "--out", "run"
        )[0]
    assert json.loads((tmp_path / "run/manifest.json").read_text())["settings"]["letters"] == ":"
    assert "ta:mu" in ppl_pos.load("run").corpus.vocabulary
    tagged = ppl("tag", "run", "new.txt", "--format", "prose")[1]
    assert words_of(tagged) == "Zo:ra wiri: na ."
