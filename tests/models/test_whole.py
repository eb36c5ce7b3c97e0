"""A variant fits, resumes, saves, tags, runs forward, is reported and is compared."""

import io
import warnings
from functools import partial

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from either import hmm
from helpers import GOLD_IDS, ROOT, SENTENCES, assert_same_draws, in_matrix, toy_text
from numpyro import handlers
from numpyro.infer import Predictive
from test_latent_variants import LATENT_CASES
from test_published import CASES

import ppl_pos
from ppl_pos import Corpus, InputError
from ppl_pos import measures as m
from ppl_pos.analysis.metrics import score
from ppl_pos.catalogue import find_model
from ppl_pos.features import has_digit, suffixes
from ppl_pos.hmm.beam import log_probabilities

pytestmark = pytest.mark.filterwarnings(
    "ignore:site .* slow", "ignore:Some draws use all", "ignore:.* by a plain HMM"
)

LABELS = [["D", *[None] * (len(s) - 1)] if i % 9 == 0 else None for i, s in enumerate(SENTENCES)]
TEXT = Corpus.from_sentences(
    SENTENCES, covariates={"Label": LABELS, "document": np.arange(len(SENTENCES)) // 30}
)
NEW = [["the", "zorful", "dogs", "gorped", "a", "blicks"]]
fit = partial(ppl_pos.fit, chains=1, progress=False)


def variant(name):
    return str(ROOT / "models" / f"{name}.py")


@pytest.mark.parametrize(
    ("name", "backend"),
    [
        *((n, None) for n in (*CASES, *LATENT_CASES) if n != "gaussian_tokens"),  # see test_encoder
        ("hmm_lda", "pyro"),
        ("gaussian_vectors", "pyro"),
    ],
)
@pytest.mark.matrix
def test_a_variant_is_whole(name, backend, tmp_path):
    options = {"model": variant(name), "backend": backend, "init": "exchange", "anneal": False}
    first = fit(TEXT, 4, sweeps=10, out=tmp_path / "run", **options)
    run = fit(TEXT, 4, sweeps=16, out=tmp_path / "run", resume=True, **options)
    assert np.array_equal(*(own.posterior["sample_stats"]["lp"][0, :5] for own in (first, run)))
    assert score(run.classes, GOLD_IDS).one_to_one == 1

    saved = ppl_pos.load(tmp_path / "run", model=variant(name))
    assert_same_draws(saved, run)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore" if name == "verb_in_sentence" else "error", "new text")
        assert saved.tag(NEW) == run.tag([["the", "useful", "dogs", "liked", "a", "cats"]])
    bare = ppl_pos.load(tmp_path / "run")
    for own in (bare, saved):
        likely, unlikely = own.log_predictive([SENTENCES[0], SENTENCES[0][::-1]])
        assert likely > unlikely + 5 and np.isfinite(
            (table := ppl_pos.compare([own]).table).iloc[0, 1]
        )
    assert bool(table["stand_in"].item()) == (name in ("multinomial_mixture",))
    bare.report(tmp_path / "report.html")
    assert "useful" in (tmp_path / "report.html").read_text("utf-8")
    prior = handlers.uncondition(find_model(variant(name)).load())
    assert Predictive(prior, num_samples=1)(jax.random.key(0), run.corpus, 4)
    assert Predictive(bare.program, num_samples=1)(jax.random.key(0), [3, 4])["words"].shape == (
        1,
        7,
    )


def by_sentence_kind(corpus, num_tags, together=1):
    """A sentence's first word tells its kind, and only the kind tells the class of the last."""
    kinds = m.sample("kinds", dist.Categorical(np.full((len(corpus.lengths), 2), 0.5)))
    kind = kinds[np.repeat(np.arange(len(corpus.lengths)), corpus.lengths) // together]
    bigram = m.pitman_yor("bigram", m.uniform_tags(num_tags), [m.TAG[-1], kind])
    tags = m.sample("tags", m.TagSequence(bigram, corpus.lengths))
    emission = m.pitman_yor("emission", m.uniform_words(corpus), [m.TAG[0]])
    m.sample("words", m.Emission(emission, tags), obs=corpus.words)


def test_new_text_gets_its_own_latent_entries_or_a_warning(tmp_path):
    text = [["ab"[i % 2], "and", "or", f"{'xy'[i % 2]}{i // 2 % 12}"] for i in range(96)]

    classes = {word: word if word.isalpha() else word[0] for own in text for word in own}
    run = fit(text, 6, model=by_sentence_kind, dictionary=classes, sweeps=60, out=tmp_path)
    new = [[first, "and", "or", f"new{first}"] for first in "ab"]
    expected = run.classes[:8].reshape(2, 4).tolist()
    with warnings.catch_warnings(action="error"):
        assert run.tag(new) == ppl_pos.load(tmp_path, model=by_sentence_kind).tag(new) == expected
    with pytest.warns(UserWarning, match="without the sites 'tags', 'kinds'.*--model"):
        assert ppl_pos.load(tmp_path).tag(new) != expected
    with pytest.raises(InputError, match="does not have the sites"):
        ppl_pos.load(tmp_path, model=partial(by_sentence_kind, together=2))
    with pytest.warns(UserWarning, match="scored by a plain HMM .* stores no code"):
        ppl_pos.load(tmp_path).log_predictive(new)


def twins(count=200):
    """Numbers and words in the same contexts, which only a feature can tell apart."""
    rng = np.random.default_rng(0)
    return [["see", f"{rng.choice(['1', 'x'])}{'ab'[i % 2] * (1 + i % 9)}"] for i in range(count)]


def by_function(function):
    def model(corpus, num_tags):
        tags, shown = hmm(corpus, num_tags), corpus.map(function)
        measure = m.pitman_yor(
            "s", m.uniform_words(shown), [m.TAG[0]], discount=0, concentration=0.1
        )
        m.sample("shown", m.Emission(measure, tags), obs=shown.words)

    return model


def by_vector(centre):
    def model(corpus, num_tags):
        tags, digits = (
            hmm(corpus, num_tags),
            np.array(list(map(has_digit, corpus.vocabulary)), float),
        )
        means = numpyro.sample("means", dist.Normal(0, 1).expand([num_tags]))
        numpyro.sample(
            "shown", dist.Normal(means[tags], 0.1), obs=(digits - centre(digits))[corpus.words]
        )

    return model


def by_kind(corpus, num_tags, rng):
    return np.array([("s1x").index(word[0]) for word in corpus.vocabulary])[corpus.words]


def tells_apart(run):
    unseen, seen = (run.tag([["see", f"1{end}"], ["see", f"x{end}"]]) for end in ("zz", "a"))
    return unseen == seen and seen[0] != seen[1]


@pytest.mark.parametrize(
    "model",
    [by_function(lambda word: word[0] == "1"), by_vector(lambda _: 0)],
    ids=["map", "plain"],
)
def test_sites_reach_unseen_words_if_the_program_is_at_hand(model, tmp_path):
    run = fit(twins(), 3, model=model, init=by_kind, anneal=False, sweeps=8, out=tmp_path / "run")
    assert tells_apart(run) and tells_apart(ppl_pos.load(tmp_path / "run", model=model))
    with pytest.warns(UserWarning, match="without the site 'shown'.*--model") as caught:
        assert not tells_apart(ppl_pos.load(tmp_path / "run"))
    assert len(caught) == 1
    with pytest.raises(InputError, match="does not have the sites"):
        ppl_pos.load(tmp_path / "run", model=by_function(len))


@pytest.mark.parametrize("model", [by_function(has_digit), in_matrix("pyp-1hmm-shape")])
def test_built_in_functions_need_no_program(model, tmp_path):
    fit(twins(), 3, model=model, init=by_kind, anneal=False, sweeps=4, out=tmp_path / "run")
    with warnings.catch_warnings(action="error"):
        assert tells_apart(ppl_pos.load(tmp_path / "run"))


@pytest.mark.matrix
def test_an_unseen_word_has_the_class_of_the_words_that_it_is_tied_to(tmp_path):
    def by_digits(corpus, num_tags):
        """Two units, which show a function of a function of their words."""
        units = corpus.map(has_digit)
        prior = m.pitman_yor("prior", m.uniform_tags(num_tags))
        tags, shown = m.sample("tags", m.WordTags(prior, units)), units.types.map(suffixes)
        measure = m.pitman_yor("s", m.uniform_words(shown), [m.TAG[0]])
        m.sample("shown", m.Emission(measure, tags), obs=shown.words)
        emission = m.pitman_yor("emission", m.uniform_words(corpus), [m.TAG[0]])
        m.sample("words", m.Emission(emission, tags[units.words]), obs=corpus.words)

    run = fit(twins(), 2, model=by_digits, sweeps=8, out=tmp_path / "run")
    with warnings.catch_warnings(action="error"):
        assert tells_apart(run) and tells_apart(ppl_pos.load(tmp_path / "run"))


@pytest.mark.matrix
@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (by_vector(np.mean), "scores the training text differently"),
        (by_function({word: word[0] for s in twins() for word in s}.__getitem__), "KeyError"),
    ],
)
def test_a_site_that_cannot_reach_new_text_is_left_out_aloud(model, cause):
    run = fit(twins(), 3, model=model, init=by_kind, sweeps=8)
    with pytest.warns(UserWarning, match=f"without the site 'shown'.*{cause}"):
        run.tag([["see", "1zz"]])


@pytest.mark.matrix
def test_a_label_and_a_lemma_in_new_text_decide():
    def conllu(*rows):
        return io.StringIO(
            "".join(
                f"{i}\t{w}\t{lemma}" + "\t_" * 6 + f"\t{misc}\n"
                for i, (w, lemma, misc) in enumerate(rows, 1)
            )
        )

    for name, row in (
        ("partly_labelled", ("cats", "_", "Label=D")),
        ("lemma_tags", ("zs", "the", "_")),
    ):
        run = fit(TEXT, 4, model=variant(name), sweeps=30)
        lines = run.tag_conllu(conllu(("the", "_", "_"), row), format="conllu").splitlines()
        assert lines[2].rpartition("Class=")[2] == lines[3].rpartition("Class=")[2]
    [(first, second)] = run.tag(Corpus.from_sentences([["a", "zs"]], covariates={"lemma": ["a"]}))
    assert first == second


@pytest.mark.matrix
def test_a_covariate_counts_in_a_comparison_and_a_program_in_memory_is_refitted():
    sentences, _ = toy_text(120)
    text = [[f"{word}{i // 40}" for word in own] for i, own in enumerate(sentences)]
    corpus = Corpus.from_sentences(text, covariates={"document": np.arange(120) // 40})
    model = find_model(variant("by_covariate")).load()
    runs = {
        name: fit(corpus, 4, model=partial(model, covariate=name), sweeps=30)
        for name in ("position", "document")
    }
    for refit in (False, True):
        assert ppl_pos.compare(runs, refit=refit).table.index[0] == "document"


@pytest.mark.matrix
def test_the_number_of_classes_is_inferred_or_the_truncation_is_named():
    run = fit(SENTENCES, 12, model=variant("infinite_hmm"), sweeps=300)
    assert 4 <= run.posterior["posterior"]["classes_in_use"].median() <= 7
    assert "truncation" not in run.verdict
    with pytest.warns(UserWarning, match="use all 3 classes"):
        assert "truncation" in fit(SENTENCES, 3, model=variant("infinite_hmm"), sweeps=10).verdict


def test_a_fit_says_what_it_samples_and_takes_a_scope(tmp_path, capsys):
    model = handlers.scope(by_vector(lambda _: 0), "my")
    ppl_pos.fit(twins(20), 3, model=model, sweeps=2, chains=1, out=tmp_path / "run")
    said = capsys.readouterr().err
    assert "Sampling one tag for each word (under --kernel token" in said
    assert "Collapsed: my/tags, my/words. Tabulated: my/shown." in said
    assert ppl_pos.load(tmp_path / "run").posterior["posterior"]["my.means"].shape == (1, 1, 3)


def test_emissions_by_the_previous_tag_are_summed_over():
    rng = np.random.default_rng(0)
    table, emissions = rng.dirichlet(np.ones(3), (3, 3)), rng.random((2, 3, 2))
    total = sum(
        table[2, 2, j] * emissions[1, 2, j] * table[2, j, k] * emissions[0, j, k] * table[j, k, 2]
        for j in range(2)
        for k in range(2)
    )
    found = log_probabilities(table, np.log(emissions), np.array([1, 0]), np.array([2]))
    assert found == pytest.approx([np.log(total)])
