"""A tagger that is exported, and used without its run."""

import io
import json
import multiprocessing
import pickle
import shutil
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from annotating import TEXT, answered, sentences_and_tags
from helpers import ROOT, in_matrix, run_python

import ppl_pos
from ppl_pos import Corpus, InputError
from ppl_pos.models import dp_hmm
from ppl_pos.runs.learned.scores import Limits

SAMPLES = ROOT / "tests" / "released"
NEW, NEW_TAGS = sentences_and_tags(40, 1)
ODD = [["x"], ["“", "The", "語", "語", "Zork-7", "cafe\u0301s", "a" * 300], ["zz", "z"], ["!"]]


@pytest.fixture(scope="module")
def run(clustered_folder, tmp_path_factory):
    folder = shutil.copytree(clustered_folder, tmp_path_factory.mktemp("learned") / "run")
    answered(folder, 40)
    return ppl_pos.load(folder)


@pytest.fixture(scope="module")
def file(run, tmp_path_factory):
    run.export(path := tmp_path_factory.mktemp("file") / "tagger.npz", format="tagger")
    return path


@pytest.fixture
def tagger(file):
    return ppl_pos.load_tagger(file)


@pytest.fixture
def shipped(tmp_path):
    def ship(run):
        run.export(tmp_path / "shipped", format="tagger")
        return ppl_pos.load_tagger(tmp_path / "shipped")

    return ship


def tags_of(tagged):
    return [[tag for _, tag in pairs] for pairs in tagged]


def contents(path):
    arrays = dict(np.load(path))
    return json.loads(arrays.pop("header").tobytes()), arrays


def saved(path, header, arrays):
    with path.open("wb") as file:
        np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
    return path


def test_the_tables_score_as_the_features_that_were_learned_from(run):
    learned, sentences = run._annotations.tagger, NEW + ODD
    text = Corpus.from_sentences(learned.casing.apply(sentences, run.corpus._ids))
    expected = learned._lexicon.features(text).times(*learned.classifier[1:3])
    scores = learned.tables._scores(learned.casing.look_up(sentences, run.corpus._ids))
    assert expected.std() > 1 and np.allclose(scores, expected, atol=1e-4)


def test_unseen_words_get_the_classes_of_naive_bayes(run):
    from ppl_pos.runs.learned.scores import _POWERS
    from ppl_pos.runs.learned.templates import KEYS, Spellings

    guesser = run._annotations.tagger.tables.guesser
    keys = Spellings.of(["zorked", "bats", "Q", "rats", "pit9ful"]).keys
    members = np.eye(guesser.bounds[-1])[guesser.classes].sum(axis=1)
    prior = members.sum(axis=0) + 0.01
    expected = np.tile(prior, (len(keys), 1))
    for name, power in _POWERS.items():
        alike = keys[:, None, KEYS.index(name)] == guesser.keys[:, KEYS.index(name)]
        expected *= (1 + alike @ members / (prior / prior[: guesser.bounds[1]].sum())) ** power
    parts = np.split(expected, guesser.bounds[1:-1], axis=1)
    expected = np.hstack([part / part.sum(axis=1, keepdims=True) for part in parts])
    shares = guesser.shares(guesser.of_spellings(keys), np.full((2, len(keys)), -1))
    assert np.allclose(shares, expected * (expected > 0.02), atol=1e-4)


def test_it_gives_the_runs_tags_alone_and_in_a_batch(run, tagger):
    tagged = tagger.tag_sents(iter(NEW + ODD))
    assert tags_of(tagged) == run.label(NEW + ODD)
    assert tagged == [tagger.tag(words) for words in NEW + ODD]
    assert [word for word, _ in tagged[-3]] == ODD[1]
    assert np.mean(np.concatenate(tags_of(tagged[: len(NEW)])) == np.concatenate(NEW_TAGS)) > 0.9


@pytest.mark.parametrize(
    "name",
    [
        *("format-1", "format-2", "format-2-counts", "format-3-default"),
        *map(in_matrix, ["format-2-sampled", "format-2-neural", "format-3-neural"]),
    ],
)
def test_classes_and_their_confidence_are_the_runs(name, shipped):
    run = ppl_pos.load(SAMPLES / name)
    run._class_names = ("DET", "", "X", "X")
    tagger, labels = shipped(run), ["DET", "1", "X", "X"]
    assert tagger.tags == ("DET", "1", "X")
    classes = run.tag(NEW + ODD)
    assert tags_of(tagger.tag_sents(NEW + ODD)) == [[labels[k] for k in each] for each in classes]
    document = run._read(NEW + ODD, None, None)
    for viterbi in (False, True):
        ours, theirs = tagger._tagged(document, viterbi), run._tagged(document, viterbi)
        assert ours[:2] == theirs[:2] and ours.confidence == pytest.approx(theirs.confidence)


def test_what_a_file_cannot_hold_is_named_on_export_and_on_loading(tmp_path):
    run = ppl_pos.load(SAMPLES / "format-3")
    with pytest.warns(UserWarning, match="does without '.*no code") as on_export:
        run.export(tmp_path / "file", format="tagger")
    with pytest.warns(UserWarning) as on_loading:
        ppl_pos.load_tagger(tmp_path / "file")
    assert str(on_loading[0].message) == str(on_export[0].message)


def test_the_file_has_no_sentence_and_not_the_order_of_the_words(run, file, tmp_path):
    ppl_pos.load(run._folder, learned=False).export(tmp_path / "classes", format="tagger")
    for header, arrays in map(contents, (file, tmp_path / "classes")):
        assert header["words"] == sorted(run.corpus.vocabulary)
        assert not any(" ".join(s[:3]) in json.dumps(header).replace('", "', " ") for s in TEXT[:9])
        lengths = {len(run.corpus.words), len(run.corpus.lengths)}
        assert not any(lengths & set(array.shape) for array in arrays.values())


def test_spans_lead_back_into_the_string(tagger):
    text = "  The cafe\u0301s\u00a0chased 🐈 a\r\nzorks!\n\nThis \ud800 cats liked the hens."
    sentences = tagger.tag_text(text)
    tokens = [token for sentence in sentences for token in sentence]
    assert list(map(len, sentences)) == [7, 7]
    assert all(text[token.start : token.end] == token.text for token in tokens)
    words = [[token.text for token in sentence] for sentence in sentences]
    assert [token.tag for token in tokens] == sum(tags_of(tagger.tag_sents(words)), [])  # noqa: RUF017


@pytest.mark.parametrize("learned", [True, False])
def test_probabilities_sum_to_one_and_lead_with_the_confidence(learned, run, shipped):
    tagger = shipped(ppl_pos.load(run._folder, learned=learned))
    text = " ".join(map(" ".join, NEW + ODD))
    tokens = [token for each in tagger.tag_text(text, probabilities=True) for token in each]
    for token in tokens:
        assert next(iter(token.probabilities.items())) == (token.tag, token.confidence)
        assert sum(token.probabilities.values()) == pytest.approx(1, abs=1e-3)
    assert set(tokens[0].probabilities) == set(tagger.tags)
    assert min(token.confidence for token in tokens) < 0.9
    assert tagger.tag_text("the")[0][0].probabilities is None


def test_a_listed_word_keeps_to_its_tags_and_an_untagged_kind_gets_none(run, shipped):
    other = ppl_pos.load(run._folder)
    listed = {"cats": ("VERB",), "zorked": ("DET", "ADJ"), "!": ("PUNCT",)}
    other._annotations.tagger.limits = Limits(listed, frozenset({"punctuation"}))
    (tokens,) = shipped(other).tag_text("a Cats cats a zorked , ; ! .")[:1]
    assert [t.tag for t in tokens[1:3]] == ["VERB"] * 2 and tokens[4].tag in listed["zorked"]
    assert [(t.tag, t.confidence) for t in tokens[5:7]] == [("_", 0)] * 2
    assert tokens[7].tag == "PUNCT"


def test_text_is_split_as_that_of_the_fit_was(shipped):
    text = "Mr. Na ta:mu ke'\nMr. Ti I p+n ke' lakan\n" * 2
    options = {"format": "prose-lines", "letters": ":+", "model": "brown", "progress": False}
    run = ppl_pos.fit(io.StringIO(text), 2, **options)
    new = "Mr. Zo: and the ke' of k+sa\nSo was I."
    expected = [["Mr.", "Zo:", "and", "the", "ke'", "of", "k+sa"], ["So", "was", "I", "."]]
    assert [[t.text for t in tokens] for tokens in shipped(run).tag_text(new)] == expected
    conllu = run.tag_conllu(io.StringIO(new), format="prose-lines")
    assert ppl_pos.read(io.StringIO(conllu)).sentences == expected


def test_nothing_gives_nothing_and_other_things_an_error(tagger):
    assert tagger.tag_text("") == tagger.tag_text(" \n") == tagger.tag([]) == []
    assert tagger.tag_sents([]) == [] and tagger.tag_sents([[], ["the"]]) == [[], [("the", "DET")]]
    for method, argument, fault in [
        (tagger.tag, "the cats", "use tag_text"),
        (tagger.tag, {"text": "A cats. The dogs."}, "use tag_text"),
        (tagger.tag, [["the", "cats"], ["a", "dogs"]], "use tag_sents"),
        (tagger.tag_sents, [{"text": "a cats .\nthe dogs ."}], "1 items hold 2"),
        (tagger.tag, ["the", None], "non-empty strings"),
        (tagger.tag_sents, ["the", "cats"], "one string"),
        (tagger.tag_text, float("nan"), "not float"),
    ]:
        with pytest.raises(InputError, match=fault):
            method(argument)


@pytest.mark.parametrize("learned", [True, False])
def test_each_part_of_a_file_is_checked(learned, file, tmp_path):
    if not learned:
        file = tmp_path / "classes"
        ppl_pos.load(SAMPLES / "format-3-default").export(file, format="tagger")
    header, arrays = contents(file)
    ppl_pos.load_tagger(saved(path := tmp_path / "changed", header, arrays))
    for name, array in arrays.items():
        spoilt = np.full(array.shape, np.nan if array.dtype.kind == "f" else -2)
        for change in (spoilt, array[None]):
            with pytest.raises(InputError, match="changed is damaged"):
                ppl_pos.load_tagger(saved(path, header, arrays | {name: change}))
    for key in header.keys() - {"format"}:
        with pytest.raises(InputError, match="changed is damaged"):
            ppl_pos.load_tagger(saved(path, header | {key: [7]}, arrays))


def test_other_files_are_refused_by_name(run, file, tmp_path):
    header, arrays = contents(file)
    (tmp_path / "cut").write_bytes(file.read_bytes()[:-99])
    (tmp_path / "pickle").write_bytes(pickle.dumps([]))
    for path, fault in [
        (tmp_path / "cut", "is damaged"),
        (tmp_path / "pickle", "not a tagger file"),
        (run._folder / "tagger.npz", "not a tagger file"),
        (run._folder, "is a folder.*--format tagger"),
        (tmp_path / "none", "cannot read"),
        (saved(tmp_path / "later", header | {"format_version": 2}, arrays), "upgrade"),
    ]:
        with pytest.raises(InputError, match=fault):
            ppl_pos.load_tagger(path)


def test_a_tagger_and_a_run_pickle_and_serve_threads(run, tagger, toy_run):
    for method in (tagger.tag_sents, run.label, toy_run.tag):
        copy, expected = pickle.loads(pickle.dumps(method)), method(NEW)
        with ThreadPoolExecutor(4) as pool:
            assert [each[0] for each in pool.map(copy, ([words] for words in NEW))] == expected


@pytest.mark.matrix
def test_a_run_pickles_with_its_program_or_points_to_save():
    held = []

    def model(corpus, num_tags):
        dp_hmm(corpus, num_tags + 0 * len(held))

    run = ppl_pos.fit(TEXT, 3, model=model, sweeps=2, chains=1, progress=False)
    assert pickle.loads(pickle.dumps(run)).tag(NEW) == run.tag(NEW)
    held.append(threading.Lock())
    with pytest.raises(pickle.PicklingError, match=r"run\.save"):
        pickle.dumps(run)


@pytest.mark.system
def test_a_forked_process_tags_alike(run, tagger, toy_run):
    methods = (tagger.tag_sents, run.label, toy_run.tag)
    expected, context = [method(NEW) for method in methods], multiprocessing.get_context("fork")
    results = context.SimpleQueue()
    with warnings.catch_warnings(action="ignore"):  # JAX warns of any fork
        child = context.Process(target=lambda: results.put([method(NEW) for method in methods]))
        child.start()
    assert results.get() == expected
    child.join()


@pytest.mark.system
def test_learned_tags_need_no_heavy_library(file):
    code = f"import ppl_pos, sys; ppl_pos.load_tagger({str(file)!r}).tag_text('A zork.'); "
    loaded = run_python("-c", f"{code}print(*sys.modules)").split()
    assert "numpy" in loaded and not {"scipy", "numba", "jax", "pandas", "nltk"} & set(loaded)


@pytest.mark.system
def test_nltk_takes_it_for_one_of_its_taggers(file):
    from nltk.tag import BrillTaggerTrainer, TaggerI, brill

    tagger = ppl_pos.load_tagger(file)
    gold = [list(zip(*pair, strict=True)) for pair in zip(NEW, NEW_TAGS, strict=True)]
    right = np.concatenate(tags_of(tagger.tag_sents(NEW))) == np.concatenate(NEW_TAGS)
    assert isinstance(tagger, TaggerI) and tagger.accuracy(gold) == pytest.approx(right.mean())
    assert tagger.confusion(gold)["DET", "DET"] == 2 * len(NEW) and tagger.recall(gold)["DET"] == 1
    assert "PUNCT" in tagger.evaluate_per_tag(gold)
    shouted = [[(word, "STOP" if word == "." else tag) for word, tag in each] for each in gold]
    mended = BrillTaggerTrainer(tagger, brill.fntbl37()).train(shouted, max_rules=2)
    assert mended.accuracy(shouted) > tagger.accuracy(shouted)


@pytest.mark.system
def test_spacy_finds_the_component_and_saves_it_with_the_pipeline(run, file, tmp_path):
    import spacy

    nlp, text = spacy.blank("xx"), "The  cats chased a dogs.\n\nA hens liked the zorks!"
    nlp.add_pipe("ppl_pos", config={"path": str(shutil.copy(file, tmp_path / "gone"))})
    phrase = ["DET", "NOUN", "VERB", "DET", "NOUN", "PUNCT"]
    expected = ["DET", "", *phrase[1:], "", *phrase]
    assert [token.pos_ for token in nlp(text)] == expected and not nlp(text)[0].tag_
    assert len(nlp("")) == 0
    nlp.to_disk(tmp_path / "pipeline")
    (tmp_path / "gone").unlink()
    for copy in (spacy.load(tmp_path / "pipeline"), pickle.loads(pickle.dumps(nlp))):
        assert [token.pos_ for token in copy(text)] == expected

    classes = ppl_pos.load(run._folder, learned=False)
    classes.export(tmp_path / "classes", format="tagger")
    nlp = spacy.blank("xx")
    nlp.add_pipe("sentencizer")
    nlp.add_pipe("ppl_pos", config={"path": str(tmp_path / "classes")})
    doc = nlp(" ".join(NEW[0]))
    assert [int(token.tag_) for token in doc] == classes.tag(NEW)[0] and not doc[0].pos_
    nlp.add_pipe(
        "ppl_pos", "second", config={"path": str(tmp_path / "classes"), "attribute": "pos"}
    )
    with pytest.raises(InputError, match="only UPOS"):
        nlp("the")
