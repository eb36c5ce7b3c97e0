"""Vectors from an encoder: what they are, who uses them, and what a run keeps of them."""

import json
import shutil
import sys
import warnings

import numpy as np
import pytest
from annotating import TEXT, annotator_of, answered
from encoders import with_vectors, write_encoder
from helpers import ROOT
from hypothesis import given
from hypothesis import strategies as st

import ppl_pos
from ppl_pos import Corpus, InputError
from ppl_pos.analysis import score
from ppl_pos.corpus.encoder import encoded, transformer
from ppl_pos.corpus.encoder.transformer import load_transformer, windows
from ppl_pos.corpus.numbered_text import NumberedText

QUICK = {"sweeps": 10, "chains": 1, "progress": False}


@pytest.fixture(scope="module", autouse=True)
def cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PPL_POS_CACHE", str(folder := tmp_path_factory.mktemp("cache")))
        yield folder


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    pytest.importorskip("transformers")
    return write_encoder(tmp_path_factory.mktemp("encoder"))


@pytest.fixture(scope="module")
def encoded_folder(tiny, tmp_path_factory):
    folder = tmp_path_factory.mktemp("encoded") / "run"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(encoded, "weight_of", lambda share: 1.0)
        ppl_pos.fit(TEXT, 5, encoder=tiny, out=folder, **QUICK)
    return folder


def raw_vectors(name, sentences):
    return np.concatenate(list(load_transformer(name).vectors(NumberedText.of(sentences))))


def by_the_library(name, words, layer):
    """The whole model on one sentence, with the library's own alignment of pieces and words."""
    import transformers

    tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    inputs = tokenizer(words, is_split_into_words=True, return_tensors="pt")
    output = transformers.AutoModel.from_pretrained(name)(**inputs, output_hidden_states=True)
    states, owners = output.hidden_states[layer][0].detach().numpy(), np.array(inputs.word_ids())
    return np.array([states[owners == word].mean(axis=0) for word in range(len(words))])


def test_a_vector_is_the_mean_of_its_pieces_in_the_middle_layer(tiny, monkeypatch):
    monkeypatch.setattr(transformer, "_TOKENS_AT_ONCE", 7)
    text = [["a", "dog"], ["the", "cats", "liked", "a", "dog", "."], ["no"], ["Cats", "!"]]
    expected = np.concatenate([by_the_library(tiny, words, 2) for words in text])
    assert np.allclose(raw_vectors(tiny, text), expected, atol=1e-5)
    assert len(load_transformer(tiny)._model.encoder.layer) == 2


@given(st.integers(0, 50), st.integers(1, 200), st.integers(1, 40))
def test_windows_use_each_piece_once_and_away_from_their_edges(start, length, size):
    found, end = windows(start, start + length, size), start + length
    assert [i for _, used in found for i in range(used.start, used.stop)] == [*range(start, end)]
    for read, used in found:
        assert start <= read.start < read.stop <= min(end, read.start + size)
        assert read.start == start or used.start - read.start >= size // 4
        assert read.stop == end or read.stop - used.stop >= size // 4


def test_a_long_sentence_is_read_to_its_end(tiny):
    words = list("abcdefghijklmnopqrstuvwxyz" * 4)
    vectors = raw_vectors(tiny, [words])
    assert np.allclose(vectors[:19], by_the_library(tiny, words[:38], 2)[:19], atol=1e-5)
    assert np.allclose(vectors[-19:], by_the_library(tiny, words[-38:], 2)[-19:], atol=1e-5)


def test_every_word_has_a_vector_and_none_is_a_command(tiny):
    model = load_transformer(tiny)
    dropped, mark = model._pieces(["\u200b", "[SEP]"])
    assert dropped == [model._tokenizer.unk_token_id] and model._tokenizer.sep_token_id not in mark
    assert np.isfinite(raw_vectors(tiny, [["\u200b", "a" * 90, "[SEP]", "中"]])).all()


def test_vectors_are_computed_once_and_again_if_damaged(tiny, cache, monkeypatch):
    corpus, before = Corpus.from_sentences(TEXT[:20]), set(cache.rglob("*.npz"))
    first = corpus.encoded(tiny)
    assert corpus.encoder is None and first.encoder == str(tiny)
    assert np.allclose(np.linalg.norm(first.token_vectors, axis=1), 1, atol=1e-2)
    mean = first.token_vectors[first.words == 0].mean(axis=0)
    assert np.allclose(first.word_vectors[0], mean / np.linalg.norm(mean), atol=1e-5)
    with monkeypatch.context() as patch:
        patch.delattr(transformer.Transformer, "vectors")
        assert np.array_equal(corpus.encoded(tiny).token_vectors, first.token_vectors)
    (set(cache.rglob("*.npz")) - before).pop().write_bytes(b"PK")
    assert np.array_equal(corpus.encoded(tiny).token_vectors, first.token_vectors)


def test_new_text_is_on_the_axes_of_the_training_text(tiny):
    corpus = Corpus.from_sentences(TEXT[:20]).encoded(tiny)
    longer, size = corpus._followed_by(Corpus.from_sentences([TEXT[0], ["zzz"]])), len(TEXT[0])
    assert np.allclose(longer.token_vectors[-1 - size : -1], corpus.token_vectors[:size], atol=2e-3)
    assert np.array_equal(longer.word_vectors[:-1], corpus.word_vectors)


@pytest.mark.parametrize("known", [True, False])
def test_the_weight_is_that_of_what_the_encoder_knows_beyond_letters(known):
    rng = np.random.default_rng(0)
    kinds, endings = rng.integers(4, size=(2, 600))
    words = ["".join(rng.choice(list("ptkaiu"), 4)) + ["os", "em", "yl", "dr"][e] for e in endings]
    usage = np.hstack([np.eye(4)[kinds], np.eye(4)[endings]]) @ rng.normal(size=(8, 20))
    usage += 3 * rng.normal(size=usage.shape)
    seen = np.hstack([np.eye(4)[kinds] * known, np.eye(4)[endings] * 0.1])
    vectors = np.pad(seen, [(0, 0), (0, 40)]) + 0.2 * rng.normal(size=(600, 48))
    weight = encoded.weight_of(encoded.explained_share(words, usage, vectors))
    assert weight > 0.5 if known else weight == 0


def twins(rng):
    """Two kinds of word that only an encoder can tell apart, since they are used alike."""
    words = ["".join(rng.choice(list("bdgaeo"), 5)) for _ in range(400)]
    picks = rng.integers(len(words), size=600)
    return [["the", words[pick]] for pick in picks], np.column_stack(
        [0 * picks + 2, picks % 2]
    ).ravel()


@pytest.mark.matrix
def test_the_default_model_follows_vectors_as_far_as_they_count():
    text, kinds = twins(np.random.default_rng(0))
    plain, ignored, used = (
        ppl_pos.fit(corpus, 3, **QUICK)
        for corpus in (
            text,
            *(with_vectors(Corpus.from_sentences(text), kinds, w) for w in (0.0, 1.0)),
        )
    )
    assert np.array_equal(ignored.classes, plain.classes)
    assert (
        score(plain.classes, kinds).many_to_one
        < 0.85
        < 0.98
        < score(used.classes, kinds).many_to_one
    )


@pytest.mark.matrix
@pytest.mark.parametrize("model", [None, "gaussian_tokens"])
def test_unseen_words_are_tagged_by_their_vectors(model, tmp_path):
    text, kinds = twins(np.random.default_rng(0))
    options = QUICK | {"model": model and str(ROOT / "models" / f"{model}.py")}
    options |= {"sweeps": 100, "kernel": "token"} if model else {}
    ppl_pos.fit(
        with_vectors(Corpus.from_sentences(text), kinds), 3, out=tmp_path / "run", **options
    )
    run = ppl_pos.load(tmp_path / "run", model=options["model"])
    classes = [np.bincount(run.classes[kinds == kind]).argmax() for kind in range(3)]
    new = Corpus.from_sentences([["the", word] for word in ("zzza", "zzzb", "zzzc", "zzzd")])
    wanted = [2, 0, 2, 1, 2, 1, 2, 0]
    with warnings.catch_warnings(action="error"):
        tags = run.tag(with_vectors(new, wanted, noise=0.05))
    assert len(set(classes)) == 3 and np.ravel(tags).tolist() == [classes[own] for own in wanted]


@pytest.mark.matrix
def test_the_tagger_learns_what_only_the_vectors_show(tmp_path):
    text, kinds = twins(np.random.default_rng(0))
    corpus, names = with_vectors(Corpus.from_sentences(text), kinds), np.array(["A", "B", "C"])
    ppl_pos.fit(corpus, 2, model="brown", out=tmp_path / "run", progress=False)
    annotator = annotator_of(tmp_path / "run", tags=names.tolist())
    for sentence, token, *_ in annotator.ask(30):
        annotator.answer(sentence, token, str(names[kinds[2 * sentence + token - 3]]))
    annotator.learn()
    run = ppl_pos.load(tmp_path / "run")
    tagger = run._annotations.tagger
    assert np.mean(np.array(tagger.names(tagger.tag(run._document))) == names[kinds]) > 0.97
    ppl_pos.fit(text, 2, model="brown", out=tmp_path / "run", overwrite=True, progress=False)
    with pytest.warns(UserWarning, match="with another encoder"):
        ppl_pos.load(tmp_path / "run")


@pytest.mark.matrix
def test_a_run_records_its_encoder_and_uses_it_on_new_text(tiny, encoded_folder, tmp_path):
    folder = shutil.copytree(encoded_folder, tmp_path / "run")
    answered(folder, 40)
    run = ppl_pos.load(folder)
    assert run.settings["encoder"] == str(tiny)
    assert run.settings["encoder_revision"] == load_transformer(tiny).revision
    with warnings.catch_warnings(action="error"):
        assert run.label([["the", "zorbs", "pushed", "a", "cats", "."]])[0] == [
            "DET", "NOUN", "VERB", "DET", "NOUN", "PUNCT",
        ]  # fmt: skip
        assert np.array_equal(np.concatenate(run.tag(TEXT)), run.classes)
        assert run.label([]) == run.tag([]) == []
    plain = ppl_pos.fit(TEXT, 5, **QUICK)
    for refit in (False, True):
        table = ppl_pos.compare({"with": run, "without": plain}, refit=refit).table
        assert np.isfinite(table["elpd"]).all()


@pytest.mark.matrix
def test_a_changed_or_missing_encoder_is_refused_for_new_text_alone(encoded_folder, tmp_path):
    folder = shutil.copytree(encoded_folder, tmp_path / "run")
    manifest = json.loads((folder / "manifest.json").read_text())
    manifest["settings"]["encoder"] = str(tmp_path / "moved")
    (folder / "manifest.json").write_text(json.dumps(manifest))
    answered(folder, 10)
    run = ppl_pos.load(folder)
    run.export(tmp_path / "tags.txt", format="dictionary")
    assert len(run.label(TEXT)) == len(run.tag(TEXT)) == len(TEXT)
    for cause in ("there is no folder", "has changed"):
        for tag in (run.tag, run.label):
            with pytest.raises(InputError, match=cause):
                tag([["the", "zorbs"]])
        write_encoder(tmp_path / "moved", seed=1)


@pytest.mark.matrix
def test_the_command_with_extra_text_and_a_resumed_fit(tiny, ppl, tmp_path):
    (tmp_path / "a.txt").write_text("\n".join(map(" ".join, TEXT[:30])))
    (tmp_path / "b.txt").write_text("\n".join(map(" ".join, TEXT[30:60])))
    command = ["fit", "a.txt", "--extra", "b.txt", "--tags", 4, "--model", "exchange", "--out", "r"]
    status, _, log = ppl(*command, "--encoder", tiny, "--device", "cpu")
    assert status == 0 and f"Encoding {sum(map(len, TEXT[:60]))} tokens" in log
    assert "too short to tell" in log
    status, _, log = ppl(*command, "--encoder", shutil.copytree(tiny, "moved"), "--resume")
    assert status == 0 and "Encoding" not in log
    assert "encoder_revision=" in ppl(*command, "--resume")[0]
    assert ppl("annotate", "r", "--guess")[0] == ppl("tag", "r", "b.txt")[0] == 0


def test_no_code_of_a_model_is_run(tiny, tmp_path):
    folder = shutil.copytree(tiny, tmp_path / "model")
    config = json.loads((folder / "config.json").read_text())
    config |= {"model_type": "own", "auto_map": {"AutoConfig": "own.Own", "AutoModel": "own.Own"}}
    (folder / "config.json").write_text(json.dumps(config))
    (folder / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    with pytest.raises(InputError, match="never runs a model's code"):
        Corpus.from_sentences(TEXT[:2]).encoded(folder)
    assert not (tmp_path / "ran").exists()


def test_what_is_missing_is_named(tiny, tmp_path, monkeypatch):
    corpus = Corpus.from_sentences(TEXT[:3])
    with pytest.raises(InputError, match="fit with --encoder"):
        _ = corpus.token_vectors
    with pytest.raises(InputError, match="there is no folder"):
        corpus.encoded(tmp_path / "none")
    with pytest.raises(InputError, match="cannot use the device 'cuda:99'"):
        corpus.encoded(tiny, device="cuda:99")
    for lost in ("config*", "tokenizer*", "*.safetensors"):
        folder = tmp_path / lost.strip("*.")
        shutil.copytree(tiny, folder, ignore=shutil.ignore_patterns(lost))
        with pytest.raises(InputError, match="cannot be loaded"):
            corpus.encoded(folder)
    monkeypatch.setitem(sys.modules, "transformers", None)
    with pytest.raises(InputError, match=r"pip install '.\[encoder\]'"):
        corpus.encoded(tiny)


@pytest.mark.system
def test_a_real_encoder_knows_english_and_not_a_cipher_of_it():
    """It downloads the model."""
    name, text = "distilbert/distilbert-base-uncased", ppl_pos.read("demo").sentences[:400]
    words = ["the", "function", "returns", "a", "frobnicator", "."]
    assert np.allclose(raw_vectors(name, [words]), by_the_library(name, words, 3), atol=1e-4)
    run = ppl_pos.fit(text, 20, encoder=name, **QUICK)
    assert run.corpus._encoded.weight > 0.5 and len(run.settings["encoder_revision"]) == 40
    unseen, seen = run.tag([[*words[:4], noun, "."] for noun in ("giraffe", "value")])
    assert unseen[:4] == seen[:4]
    cipher = str.maketrans("abcdefghijklmnopqrstuvwxyz", "nopqrstuvwxyzabcdefghijklm")
    hidden = [[word.translate(cipher) for word in sentence] for sentence in text]
    assert Corpus.from_sentences(hidden).encoded(name)._encoded.weight == 0
