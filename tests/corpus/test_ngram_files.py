"""Counting n-grams against a Counter, and reading count files as people have them."""

import gzip
import io
import json
from collections import Counter

import pytest
from helpers import ARPA, SAVED_AS, SENTENCES, as_conllu, seeded
from hypothesis import given, settings
from hypothesis import strategies as st

import ppl_pos
from ppl_pos import InputError
from ppl_pos.corpus.casing import Casing
from ppl_pos.corpus.ngrams.files import read_ngrams
from ppl_pos.corpus.numbered_text import NumberedText
from ppl_pos.corpus.reading import read

EDGE = None
COUNTS = "<s>\t2\n</s>\t2\né\t3\nb\t1\n<s> é\t2\né é\t1\né b\t1\nb </s>\t1\né </s>\t1\n<s> é b\t1\n"


def counted(sentences, order=5, cutoff=3):
    grams = Counter()
    for words in sentences:
        padded = (EDGE, *words, EDGE)
        grams.update(
            padded[i : i + n]
            for n in range(1, order + 1)
            for i in range(n == 1, len(padded) - n + 1)
        )
    return {gram: n for gram, n in grams.items() if len(gram) < 3 or n >= cutoff}


def loaded(source, case="auto", encoding=None, format=None):
    corpus = read_ngrams(source, encoding, format, case).corpus
    words = [*corpus.vocabulary, EDGE]
    return {
        tuple(words[i] for i in row): count
        for rows, counts in corpus.orders
        for row, count in zip(rows.tolist(), counts.tolist(), strict=True)
    }


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr("ppl_pos.corpus.ngrams.counting._TOKENS_A_BUCKET", 200)
    monkeypatch.setattr("ppl_pos.corpus.pieces._CHARACTERS", 500)
    monkeypatch.setattr("ppl_pos.corpus.pieces._HEAD", 300)
    monkeypatch.setattr("ppl_pos.corpus.sources.decoding.blocks.__defaults__", (300,))


@pytest.mark.parametrize("case", ["auto", "lower", "keep"])
@pytest.mark.parametrize("format", ["text", "conllu"])
def test_counting_in_pieces_and_buckets(case, format, small_pieces, tmp_path):
    sentences = [[words[0].title(), *words[1:]] for words in SENTENCES] + [["Kim", "Kim"]]
    lines = "".join(" ".join(words) + "\n" for words in sentences)
    text = lines if format == "text" else as_conllu(sentences, ["X"] * 999)
    file = io.BytesIO(gzip.compress(text.replace("\n", "\r\n").encode("utf-16")))
    ppl_pos.count_ngrams(file, tmp_path / "out", case=case, progress=False)
    casing = Casing.learn(case, NumberedText.of(sentences))
    assert loaded(tmp_path / "out") == counted(casing.apply(sentences))
    assert read_ngrams(tmp_path / "out", None, None, "auto").casing == casing
    assert len(list(tmp_path.glob("out/3gms/*"))) == 5 and len(list(tmp_path.iterdir())) == 1


@settings(seeded, max_examples=40)
@given(
    st.lists(
        st.lists(
            st.sampled_from(["a", "a b", "<S>", "</s>", "\\s", "\\", "7", "\xa0"]), min_size=1
        ),
        min_size=1,
    ),
    st.integers(2, 5),
    st.integers(1, 2),
)
def test_any_words_survive(tmp_path_factory, sentences, order, cutoff):
    folder = tmp_path_factory.mktemp("counts")
    ppl_pos.count_ngrams(sentences, folder, order=order, cutoff=cutoff, case="keep", progress=False)
    assert loaded(folder) == counted(sentences, order, cutoff)


def test_a_fault_in_a_later_piece_has_its_line_and_leaves_nothing(small_pieces, tmp_path):
    lines = as_conllu(SENTENCES, ["X"] * 999).split("\n")
    lines[700] = "3\tcut off"
    (tmp_path / "text").write_text("\n".join(lines))
    with pytest.raises(InputError, match="line 701:"):
        ppl_pos.count_ngrams(tmp_path / "text", tmp_path / "out")
    assert [path.name for path in tmp_path.iterdir()] == ["text"]


@pytest.mark.parametrize("saved_as", SAVED_AS)
@pytest.mark.filterwarnings("ignore:.*has no line end")
def test_any_ordinary_file_gives_the_same_ngrams(saved_as, tmp_path):
    for text in (COUNTS, ARPA):
        (tmp_path / "clean").write_text(text, "utf-8")
        (tmp_path / "saved").write_bytes(SAVED_AS[saved_as](text))
        assert loaded(tmp_path / "saved") == loaded(tmp_path / "clean")


@pytest.mark.filterwarnings("ignore:.*has no 1-grams")
@pytest.mark.parametrize(
    "line", ["{n:7} {a} {b}", "{n:4} {a} {b}", "{n:7} {a}\t{b}", "{n}\t{a} {b}", "{a} {b} {n}"]
)
def test_counts_as_shell_tools_write_them(line, tmp_path):
    sentences = [*SENTENCES, ["7", "cats", ",", "12"]]
    bigrams = {gram: n for gram, n in counted(sentences, 2).items() if len(gram) == 2}
    lines = (line.format(n=n, a=a or "<s>", b=b or "</s>") for (a, b), n in bigrams.items())
    (tmp_path / "counts").write_text("\n".join(lines) + "\n")
    assert loaded(tmp_path / "counts") == counted(sentences, 2)


def test_uniq_counts_without_sentence_marks_are_not_text(tmp_path):
    (tmp_path / "counts").write_text("      2 the ferry\n     11 the tide\n      1 a gull\n")
    with pytest.raises(InputError, match="no n-gram that starts a sentence"):
        ppl_pos.fit(tmp_path / "counts", 2, model="brown")


def test_an_arpa_model_starts_at_the_last_data_mark(tmp_path):
    preamble = "The layout:\n\\data\\\nngram 1=n\n\n\\1-grams:\nlogprob word\n\n\\end\\\n\n"
    (tmp_path / "clean").write_text(ARPA)
    (tmp_path / "described").write_text(preamble + ARPA)
    assert loaded(tmp_path / "described") == loaded(tmp_path / "clean")


def test_the_web_1t_layout(tmp_path):
    files = {
        "1gms/vocab.gz": "</S>\t2\n<S>\t2\nA\t1\na\t1\n",
        "1gms/vocab_cs.gz": "</S>\t2\n<S>\t2\nA\t1\na\t1\n",
        "1gms/total": "6\n",
        "2gms/2gm-0000.gz": "<S> A\t1\n<S> a\t1\n",
        "2gms/2gm-0001.gz": "A </S>\t1\na </S>\t1\n",
        "2gms/2gm.idx": "2gm-0000.gz\t<S> A\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(gzip.compress(text.encode()))
    assert loaded(tmp_path) == counted([["A"], ["a"]], 2)
    assert loaded(tmp_path, "lower") == counted([["a"], ["a"]], 2)
    with pytest.raises(InputError):
        read(tmp_path)


@pytest.mark.parametrize(
    ("old", "new", "warning"),
    [
        ("é\t3", "é\t2", "1 n-grams have a lower count .* line 3$"),
        ("\nb\t1", "", "2 n-grams hold a 1-gram that is not listed, .* line 6$"),
        ("\né b\t1", "", "1 n-grams hold a 2-gram that is not listed, .* line 9$"),
        ("<s>\t2\n</s>\t2\né\t3\nb\t1\n", "", "has no 1-grams"),
        ("é b\t1\nb", "é b\t1\n<s> <s> é\t2\nb", "sentence mark inside, .* line 8$"),
        ("<s> é b\t1\n", "<s> é b\t1", "line 10 has no line end"),
    ],
)
def test_repairs(old, new, warning, tmp_path):
    (tmp_path / "clean").write_text(COUNTS, "utf-8")
    (tmp_path / "faulty").write_text(COUNTS.replace(old, new, 1), "utf-8")
    with pytest.warns(UserWarning, match=warning):
        assert loaded(tmp_path / "faulty") == loaded(tmp_path / "clean")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (COUNTS[:-3].encode(), "line 10: expected words, a tab and a count"),
        (COUNTS.replace("é b\t1", "é b\t-1", 1).encode(), "line 7: expected words"),
        (COUNTS.replace("\t", ",").encode(), "line 1: expected words, a tab"),
        (COUNTS.encode("latin-1"), "line 3: byte 0xe9 .* --encoding"),
        (gzip.compress(COUNTS.encode(), mtime=0)[:-8], "cut-off archive after line 10"),
        (COUNTS.replace("<s>", "c").encode(), "no n-gram that starts a sentence"),
        (b"<s>\t2\n</s>\t2\na\t2\n", "no bigrams"),
        (ARPA[:-8].encode(), r"cut off at line \d+"),
        (ARPA.replace("2=3", "2=4").encode(), "line 18: the header announces 4 2-grams, not 3"),
        (ARPA.replace("\ta b\n", "\ta c\n").encode(), "line 15: a word here is no unigram"),
        (ARPA.replace("\ta b\n", "\ta </s>\n").encode(), "line 16: this n-gram is listed twice"),
        (ARPA.replace("-1.000000000", "-0.1").encode(), "line 19: .* sum to 1.49"),
        (ARPA.replace("-1.000000000", "one").encode(), "line 20: expected a log probability"),
    ],
    ids=range(13),
)
def test_refusals(content, message, tmp_path):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(InputError, match=message):
        ppl_pos.fit(tmp_path / "file", 1, model="ngram-hmm")


def test_a_folder_of_ours_knows_what_it_lacks(tmp_path):
    ppl_pos.count_ngrams(SENTENCES, tmp_path, progress=False)
    with pytest.raises(InputError, match="cannot be undone"):
        loaded(tmp_path, "keep")
    with pytest.raises(InputError, match="new or empty folder"):
        ppl_pos.count_ngrams(SENTENCES, tmp_path)
    file = tmp_path / "2gms" / "2gm-0000.gz"
    file.write_bytes(b"".join(gzip.decompress(file.read_bytes()).splitlines(True)[:9]))
    with pytest.raises(InputError, match="ends at line 9, but was written with"):
        loaded(tmp_path)
    file.unlink()
    with pytest.raises(InputError, match=r"cannot read .*2gm-0000"):
        loaded(tmp_path)


@pytest.mark.parametrize(
    "damage",
    [
        {"lines": {"../other/2gm-0000.gz": 1}},
        {"lines": {"1gms/vocab.gz": "many"}},
        {"case": "upper"},
        {"folded": "The"},
    ],
)
def test_a_manifest_names_only_its_own_files_and_is_checked(damage, tmp_path):
    ppl_pos.count_ngrams(SENTENCES, tmp_path, progress=False)
    manifest = tmp_path / "ngrams.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | damage))
    with pytest.raises(InputError, match=r"ngrams\.json is damaged"):
        loaded(tmp_path)


def test_counts_are_never_read_as_text_nor_numbered_tags_as_counts(tmp_path):
    (tmp_path / "counts").write_text(COUNTS, "utf-8")
    with pytest.raises(InputError, match="seems to hold n-gram counts"):
        read(tmp_path / "counts")
    (tmp_path / "tagged").write_text(
        "".join("".join(f"{w}\t{len(w)}\n" for w in s) + "\n" for s in SENTENCES)
    )
    assert read_ngrams(tmp_path / "tagged", None, None, "auto") is None


@settings(seeded, max_examples=80)
@given(st.sampled_from([("counts", COUNTS), ("arpa", ARPA)]), st.data())
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_any_damage_gives_a_model_or_a_clear_error(tmp_path_factory, original, data):
    lines = st.sampled_from(original[1].splitlines(True))
    text = original[1].replace(
        data.draw(lines), data.draw(lines | st.text("ab<s/> \t\n01-", max_size=9))
    )
    path = tmp_path_factory.getbasetemp() / "damaged"
    path.write_text(text.replace(data.draw(lines), ""), "utf-8")
    try:
        run = ppl_pos.fit(
            path, 1, model="ngram-hmm", format=original[0], sweeps=1, chains=1, progress=False
        )
    except InputError as error:
        assert "\n" not in str(error) and "no number" not in str(error)
    else:
        assert run.tag([["b"]]) == [[0]]


def test_counting_and_reading_report_the_same_number(tmp_path, capsys):
    ppl_pos.count_ngrams(SENTENCES, tmp_path, case="keep")
    number = len(counted(SENTENCES))
    assert f"Kept {number} n-grams" in capsys.readouterr().err
    assert f" {number} n-grams" in read_ngrams(tmp_path, None, None, "keep").description
