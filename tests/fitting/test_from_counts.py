"""The type-level samplers on n-gram counts."""

from collections import Counter
from itertools import permutations

import numpy as np
import numpyro
import pytest
from helpers import GOLD, ROOT, SENTENCES, counted_of, seeded
from hypothesis import given
from hypothesis import strategies as st

import ppl_pos
from ppl_pos import Corpus, InputError
from ppl_pos import measures as m
from ppl_pos.analysis import score
from ppl_pos.corpus.ngrams.counted import WeightedText
from ppl_pos.corpus.ngrams.rebuilding import rebuilt_text
from ppl_pos.corpus.training import read_training_text
from ppl_pos.fitting.resolving import resolve
from ppl_pos.fitting.sampling import Sampling, bind_to_counts
from ppl_pos.inference import init_at_random
from ppl_pos.measures import TAG

TEXTS = st.lists(st.lists(st.sampled_from("abcd"), min_size=1, max_size=9), min_size=1, max_size=9)


def ngrams(sentences, n):
    padded = (["<s>", *words, "</s>"] for words in sentences)
    return Counter(tuple(own[i : i + n]) for own in padded for i in range(len(own) - n + 1))


def rebuilt(sentences, order, cutoff):
    text = rebuilt_text(counted_of(sentences, order, cutoff))
    return text.decode(text.words)


def weighted(counted, n):
    """Without the second boundary that starts a sentence."""
    grams, found = WeightedText.of(counted).ngrams(n), Counter()
    names = np.array([*counted.vocabulary, ""])
    for row, count in zip(names[grams.rows].tolist(), grams.values.tolist(), strict=True):
        if n < 3 or row[1]:
            found[row[0] or "<s>", *row[1:-1], row[-1] or "</s>"] += count
    return found


@seeded
@given(TEXTS)
def test_a_rebuilt_and_a_weighted_text_have_all_the_counted_trigrams(sentences):
    assert ngrams(rebuilt(sentences, 3, 1), 3) == ngrams(sentences, 3)
    assert all(weighted(counted_of(sentences), n) == ngrams(sentences, n) for n in (2, 3))


@seeded
@given(TEXTS, st.sampled_from([2, 3]))
def test_with_a_cutoff_a_rebuilt_text_has_the_words_and_nearly_all_else(sentences, order):
    text = rebuilt(sentences, order, 2)
    kept = Counter({gram: n for gram, n in ngrams(sentences, 3).items() if n >= 2 and order == 3})
    loops = len(text) - len(sentences)  # each is cut open, and becomes a sentence
    assert Counter(np.concatenate(text)) == Counter(np.concatenate(sentences))
    assert (ngrams(sentences, 2) - ngrams(text, 2)).total() <= loops
    assert (kept - ngrams(text, 3)).total() <= 2 * loops


@seeded
@given(TEXTS, st.sampled_from([2, 3]), st.sampled_from([1, 10**9 + 7]))
def test_with_a_cutoff_the_weighted_trigrams_add_up_to_the_bigrams(sentences, order, times):
    counted = counted_of(sentences, order, 2, times)
    found, into, out_of = weighted(counted, 3), Counter(), Counter()
    for gram, count in found.items():
        into[gram[:2]] += count
        out_of[gram[1:]] += count
    bigrams = {gram: n * times for gram, n in ngrams(sentences, 2).items()}
    assert into == {gram: n for gram, n in bigrams.items() if gram[1] != "</s>"}
    assert out_of == {gram: n for gram, n in bigrams.items() if gram[0] != "<s>"}
    kept = [(gram, n) for gram, n in ngrams(sentences, 3).items() if n >= 2 and order == 3]
    assert all(found[gram] >= n * times for gram, n in kept)
    assert len(WeightedText.of(counted).ngrams(3).rows) <= len(kept) + 5 * len(bigrams)


@pytest.mark.parametrize("shuffled", [False, True])
def test_a_weighted_text_is_mapped_as_the_real_one(shuffled):
    texts = WeightedText.of(counted_of(SENTENCES), shuffled), Corpus.from_sentences(SENTENCES)
    for function in (str, len, lambda word: word[-1]):
        ours, theirs = (text.map(function).map(str.upper) for text in texts)
        assert ours.vocabulary == theirs.vocabulary
        assert np.array_equal(ours.frequencies, theirs.frequencies)


@pytest.fixture(scope="module")
def counts(tmp_path_factory):
    folder = tmp_path_factory.mktemp("counts") / "toy"
    ppl_pos.count_ngrams(SENTENCES, folder, progress=False)
    return folder


@pytest.fixture(scope="module")
def folder(counts):
    ppl_pos.fit(counts, 4, sweeps=40, out=counts.with_name("run"), progress=False)
    return counts.with_name("run")


@pytest.mark.matrix  # the sampler is compiled once more for counts
def test_the_default_finds_the_classes_and_lists_each_word_once(folder):
    run = ppl_pos.load(folder)
    assert run.words()["tokens"].to_dict() == Counter(np.concatenate(SENTENCES).tolist())
    assert len(run.classes) == len(run.confidence) == len(run.corpus.vocabulary)
    assert score(np.concatenate(run.tag(SENTENCES)), GOLD).one_to_one == 1
    unseen, seen = run.tag([["the", word, "liked", "a", "cats"] for word in ("zorks", "dogs")])
    assert unseen == seen


@pytest.mark.matrix
def test_such_a_run_does_what_others_from_counts_do(folder, toy_run, tmp_path):
    run, new = ppl_pos.load(folder), [["the", "zorks", "liked", "a", "cats"]]
    assert run.log_predictive(new) == pytest.approx(toy_run.log_predictive(new), rel=0.1)
    assert ppl_pos.compare([run, toy_run], held_out=new).agreement.to_numpy().min() == 1
    assert run.nearest_words("cats", 1)["class"].item() == run.words()["class"]["cats"]
    run.export(tmp_path / "paths", format="paths")
    assert len({line.split()[0] for line in (tmp_path / "paths").read_text().splitlines()}) == 4
    run.report(tmp_path / "report.html")
    assert "cats" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.matrix
def test_a_fit_from_counts_is_extended(counts, tmp_path):
    options = {"chains": 1, "out": tmp_path, "progress": False}
    first = ppl_pos.fit(counts, 4, sweeps=8, **options).posterior["sample_stats"]["lp"]
    longer = ppl_pos.fit(counts, 4, sweeps=12, resume=True, **options).posterior["sample_stats"]
    assert np.array_equal(longer["lp"][:, :4], first) and longer["lp"].shape == (1, 8)


@pytest.mark.matrix
def test_bigram_counts_give_a_bigram_model(tmp_path, capsys):
    ppl_pos.count_ngrams(SENTENCES, tmp_path / "counts", order=2, progress=False)
    assert ppl_pos.fit(tmp_path / "counts", 4, sweeps=2, chains=1).settings["order"] == 2
    assert "Using tag bigrams, because the counts have no trigrams" in capsys.readouterr().err


def test_pruned_bigrams_are_announced(tmp_path):
    rows = {"<s>": 4, "a": 4, "b": 16, "</s>": 4, "<s> a": 4, "a b": 4, "b </s>": 4}
    (tmp_path / "counts").write_text("".join(f"{gram}\t{n}\n" for gram, n in rows.items()))
    text = read_training_text(tmp_path / "counts", None, "counts", "auto", None, None, None)
    sampling = Sampling(text.corpus, resolve(text, model=variant(), num_tags=2))
    assert "Bigrams were pruned, so it sees only 40% of the tokens" in sampling.describe()


def test_what_counts_cannot_give_is_refused(counts, tmp_path):
    with pytest.raises(InputError, match="one tag: use --kernel type"):
        ppl_pos.fit(counts, 4, kernel="token")
    huge = tmp_path / "huge"
    for count, options, cause in [
        (10**11, {}, "^200,000,000,000 tokens are past a sampler's limit of 100,000,000,000"),
        (10**9, {"approximate": True}, "one token at a time. But 3,000,000,000 tokens are past"),
        (10**9, {"init": init_at_random}, "its initializer takes a text"),
    ]:
        huge.write_text(f"<s> a\t{count}\na b\t{count}\nb </s>\t{count}\n")
        with pytest.raises(InputError, match=cause), pytest.warns(match="1-grams"):
            ppl_pos.fit(huge, 2, format="counts", **options)


def variant(given=(TAG[-1],), strength=lambda corpus: 1.0, lengths=None, plain=None):
    def program(corpus, num_tags):
        fixed = {"discount": 0.0, "concentration": strength(corpus)}
        prior = m.pitman_yor("prior", m.uniform_tags(num_tags), **fixed)
        word_tags = m.sample("word_tags", m.WordTags(prior, corpus))
        after = m.pitman_yor("after", m.uniform_tags(num_tags), list(given), **fixed)
        sequence = m.TagSequence(after, lengths(corpus) if lengths else corpus.lengths)
        tags = m.sample("tags", sequence, obs=word_tags[corpus.words])
        emission = m.pitman_yor("emission", m.uniform_words(corpus), [TAG[0]], **fixed)
        m.sample("words", m.Emission(emission, tags), obs=corpus.words)
        if plain:
            numpyro.factor("plain", plain(corpus, word_tags))

    return program


def read_on_counts(program, counts):
    text = read_training_text(counts, None, None, "auto", None, None, None)
    return bind_to_counts(resolve(text, model=program, num_tags=4), text.corpus).structure.corpus


def test_a_program_that_reads_more_than_counts_gets_a_text(counts):
    by_counts = variant(strength=lambda corpus: float(corpus.map(len).frequencies[0]))
    assert isinstance(read_on_counts(by_counts, counts), WeightedText)
    for program in (
        variant(strength=lambda corpus: float(len(corpus.words))),
        variant(lengths=lambda corpus: [len(corpus.words)]),
    ):
        assert len(read_on_counts(program, counts).words) == sum(map(len, SENTENCES))


@pytest.mark.parametrize(
    ("program", "cause"),
    [
        (variant(given=[TAG[-3]]), "'after' is given more than the last two tags"),
        (variant(plain=lambda corpus, tags: 1.0 * (tags[corpus.words] == 0)), "plain site 'plain'"),
    ],
)
def test_a_program_that_needs_a_text_is_refused(program, cause, counts):
    with pytest.raises(InputError, match=cause):
        read_on_counts(program, counts)


@pytest.mark.matrix
def test_a_plain_site_of_the_words_is_honoured(counts, tmp_path):
    def apart(corpus, word_tags):
        is_listed = np.isin(corpus.vocabulary, ["dogs", "the"])
        return -1e3 * corpus.frequencies * ((word_tags == 0) != is_listed)

    options = {"sweeps": 10, "chains": 1, "progress": False, "out": tmp_path / "run"}
    ppl_pos.fit(counts, 4, model=variant(plain=apart), **options)
    classes = ppl_pos.load(tmp_path / "run").words()["class"]
    assert set(classes.index[classes == classes["the"]]) == {"dogs", "the"}


@pytest.mark.matrix
@pytest.mark.parametrize("name", ["log_linear_prior", "lexicon_hmm", "word_features"])
def test_variants_are_fitted_from_counts(name, counts, tmp_path):
    model = str(ROOT / "models" / f"{name}.py")
    ppl_pos.fit(counts, 4, model=model, sweeps=20, chains=1, out=tmp_path / "run", progress=False)
    tags = ppl_pos.load(tmp_path / "run", model=model).tag([*SENTENCES, ["the", "zorks"]])
    assert score(np.concatenate(tags[:-1]), GOLD).one_to_one > 0.9


@pytest.mark.matrix
def test_a_run_of_more_tokens_than_32_bits_hold_is_saved_and_extended(tmp_path):
    pairs = (f"{' '.join(gram)}\t{n * 10**7}\n" for gram, n in ngrams(SENTENCES, 2).items())
    (tmp_path / "counts").write_text("".join(pairs))
    options = {"model": variant(), "chains": 1, "out": tmp_path / "run", "progress": False}
    for sweeps in (4, 6):
        with pytest.warns(match="1-grams"):
            ppl_pos.fit(tmp_path / "counts", 4, sweeps=sweeps, resume=True, **options)
    run = ppl_pos.load(tmp_path / "run")
    tokens = run.posterior["posterior"]["class_size"].sum("size_rank")
    assert np.all(tokens == 10**7 * sum(map(len, SENTENCES))) and tokens.max() > 2**32
    assert score(np.concatenate(run.tag(SENTENCES)), GOLD).one_to_one == 1
    run.report(tmp_path / "report.html")


def test_agreement_on_counts_is_a_share_of_tokens_and_not_of_word_types(tmp_path):
    text = ppl_pos.read("demo").sentences[:200]
    ppl_pos.count_ngrams(text, tmp_path, order=3, cutoff=1, case="keep", progress=False)
    options = {"model": "ngram-hmm", "sweeps": 3, "progress": False}
    two = ppl_pos.fit(tmp_path, 4, chains=2, **options)
    other = ppl_pos.fit(tmp_path, 4, chains=1, seed=1, **options)
    words = two.corpus._ids_of([word for sentence in text for word in sentence])

    def best_match(first, second):
        return max(np.mean(np.array(new)[first] == second) for new in permutations(range(4)))

    assert two.agreement[0, 1] == pytest.approx(best_match(*two.chain_classes[:, words]))
    found = ppl_pos.compare({"two": two, "other": other}, text[:3]).agreement.loc["two", "other"]
    assert found == pytest.approx(best_match(two.classes[words], other.classes[words]))
