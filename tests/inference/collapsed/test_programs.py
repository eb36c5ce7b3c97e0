"""What a kernel cannot sample is refused by name, and never ignored."""

from contextlib import nullcontext

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import TYPE_CASE
from numpyro import handlers

from ppl_pos import Corpus, InputError, UnsupportedProgramError
from ppl_pos.inference.collapsed.programs.numpyro_program import Program
from ppl_pos.measures import (
    CHAR,
    TAG,
    Emission,
    TagSequence,
    WordTags,
    mixture,
    pitman_yor,
    spelled_by,
    uniform_chars,
    uniform_tags,
    uniform_words,
)
from ppl_pos.models import dirichlet_hmm, dp_hmm, pyp_hmm

CORPUS = Corpus.from_sentences(TYPE_CASE)


def tags_site(name="tags", lengths=CORPUS.lengths):
    return numpyro.sample(name, TagSequence(pitman_yor(f"{name}_", uniform_tags(2)), lengths))


def emit(tags, name="words", text=CORPUS, observed=None, measure=None, **hyperparameters):
    measure = measure or pitman_yor(name, uniform_words(text), [TAG[0]], **hyperparameters)
    numpyro.sample(name, Emission(measure, tags), obs=text.words if observed is None else observed)


def then(extra):
    def model():
        tags = tags_site()
        emit(tags)
        extra(tags)

    return model


def inside(handler, whole=False):
    def model():
        with handler() if whole else nullcontext():
            tags = tags_site()
        with nullcontext() if whole else handler():
            emit(tags, discount=0.5, concentration=1.0)

    return model


def unobserved():
    numpyro.sample("words", Emission(pitman_yor("e", uniform_words(CORPUS)), tags_site()))


def word_tags(text=CORPUS, num_tags=2):
    return numpyro.sample("word_tags", WordTags(pitman_yor("prior", uniform_tags(num_tags)), text))


def tied(to):
    measure = pitman_yor("transitions", uniform_tags(2))
    emit(numpyro.sample("tags", TagSequence(measure, CORPUS.lengths), obs=to))


def chosen(observe):
    def extra(tags):
        cuts = numpyro.sample("cuts", dist.Bernoulli(0.5).expand([7]))
        emit(tags, "parts", observed=observe(cuts))

    return then(extra)


def styles(count):
    return numpyro.sample("styles", dist.Bernoulli(0.5).expand([count]))


def given(*contexts, text=CORPUS, **hyperparameters):
    return pitman_yor("m", uniform_words(text), contexts, **hyperparameters)


REFUSED = {
    "'words' has a hyperparameter that depends on 'tags'.*per=": lambda: emit(
        t := tags_site(), concentration=1.0 + t[0]
    ),
    "'x' has a support that depends on the tags": then(
        lambda tags: numpyro.sample("x", dist.Uniform(0.0, 1.0 + tags[0]))
    ),
    "'count' is discrete, without": then(lambda tags: numpyro.sample("count", dist.Poisson(0.5))),
    r"'tags' is not tied to 'word_tags': give it obs=word_tags\[": lambda: (
        word_tags(),
        emit(tags_site()),
    ),
    "'tags' needs a tag for each of 7 tokens": lambda: tied(word_tags()),
    "'tags' has 2 tags, but its values go from 0 to 2": lambda: tied(
        word_tags(num_tags=3)[CORPUS.words]
    ),
    "'word_tags' shares 'both' with a sequence": lambda: (
        numpyro.sample("word_tags", WordTags(both := pitman_yor("both", uniform_tags(2)), CORPUS)),
        emit(numpyro.sample("tags", TagSequence(both, CORPUS.lengths))),
    ),
    "'ends' has 7 tags, but .* shape .4,.*corpus.types": then(
        lambda t: emit(t, "ends", CORPUS.types)
    ),
    r"'ends' is given TAG\[-1\]": lambda: emit(
        word_tags(), "ends", CORPUS.types, measure=given(TAG[-1], text=CORPUS.types)
    ),
    "'words' has 7 observations, but a covariate has 3": lambda: emit(
        tags_site(), measure=given(np.arange(3))
    ),
    "'parts' observes values that must depend on at most two entries of 'cuts'": chosen(jnp.sort),
    "'parts' must observe ids": chosen(lambda cuts: 9 * cuts),
    "'words' has a covariate that must depend on at most two": lambda: emit(
        tags := tags_site(), measure=given(tags + jnp.roll(tags, 1) + jnp.roll(tags, 2))
    ),
    "'words' has a covariate that depends on 'x', which is not discrete": lambda: emit(
        tags_site(), measure=given(numpyro.sample("x", dist.Normal().expand([7])) > 0)
    ),
    "'words' has a covariate that must be whole numbers": lambda: emit(
        tags := tags_site(), measure=given(tags / 2)
    ),
    "'words' has an index past the 2 entries of 'styles'": lambda: emit(
        tags_site(), measure=given(styles(2)[np.arange(7)])
    ),
    "'words' needs tags from 0": lambda: emit(tags_site() - 1),
    "'words' indexes an axis of length 1 with the 2 values of 'tags'": lambda: emit(
        jnp.zeros(1, int)[tags_site()]
    ),
    "'words' must observe ids .* own corpus": lambda: emit(
        tags_site(), observed=CORPUS.map(len).words
    ),
    "'words' observes a Corpus": lambda: emit(tags_site(), observed=CORPUS),
    "'bonus' indexes an axis of length 1 with the 2 values of 'tags'": then(
        lambda tags: numpyro.factor("bonus", jnp.ones((1, 2))[tags])
    ),
    "'words_discount' has the name of another": then(emit),
    r"NumPy call on a sampled value \(test_programs.py, line \d+\)": then(lambda t: np.ones(2)[t]),
    "'words' has tags that must depend on at most two entries": lambda: emit(jnp.sort(tags_site())),
    "'words' must observe": lambda: emit(tags_site(), observed=CORPUS.words - 1),
    "'words' has 3 tags, but": lambda: emit(tags_site(lengths=[3])),
    "'tags' has a sentence without tokens": lambda: emit(tags_site(lengths=[7, 0])),
    "'words' is an Emission that observes nothing": unobserved,
    "'words' is masked": inside(lambda: handlers.mask(mask=False)),
    "'words' is masked, scaled": inside(lambda: handlers.scale(scale=0.5)),
    "'words' .* inside a plate": inside(lambda: numpyro.plate("copies", 2)),
    "'tags' is masked, scaled": inside(lambda: handlers.scale(scale=2.0), whole=True),
    "'tags' is given a value": handlers.condition(then(id), {"tags": np.zeros(7, int)}),
    "'words' is followed by a Python branch": then(lambda tags: 1 if tags[0] else 0),
    "'words' is followed by .* NumPy call": then(np.bincount),
    "'tags' has a sample shape": lambda: emit(
        numpyro.sample("tags", TagSequence(over_tags(), [7]), sample_shape=(2,))
    ),
    "no Emission site": tags_site,
    "no TagSequence site": lambda: numpyro.sample("x", dist.Normal()),
    "'weight' is a param": then(lambda tags: numpyro.param("weight", 1.0)),
    "'batch' is a subsampled plate": then(lambda t: numpyro.plate("batch", 9, subsample_size=2)),
    r"'words' is followed by .* jnp.asarray\(table\)\[tags\]": then(lambda tags: np.ones(2)[tags]),
}


@pytest.mark.parametrize("message", REFUSED)
def test_unsupported_site(message):
    with pytest.raises(UnsupportedProgramError, match=f"{message}.*modelling language"):
        Program(REFUSED[message], (), {})


def over_tags(*given):
    return pitman_yor("below", uniform_tags(2), given)


MISDECLARED = {
    r"'m' is given TAG\[0\]": lambda: pitman_yor("m", uniform_tags(2), [TAG[0]]),
    r"'m' is given CHAR\[-1\]": lambda: pitman_yor("m", uniform_words(CORPUS), [CHAR[-1]]),
    r"'m' must be given TAG\[-1\]": lambda: pitman_yor("m", over_tags(TAG[-1]), [TAG[-2]]),
    r"'m' must be given TAG\[0\]": lambda: pitman_yor(
        "m", spelled_by(pitman_yor("c", uniform_chars(CORPUS), [TAG[0]]))
    ),
    "given takes a list": lambda: pitman_yor("m", uniform_tags(2), TAG[-1]),
    "the base must come from": lambda: pitman_yor("m", dist.Categorical(np.ones(2) / 2)),
    "'m' has 2 values of a hyperparameter, so `per`": lambda: given(discount=np.zeros(2)),
    "'m' has 3 values .* needs 2: one for each tag": lambda: emit(
        tags_site(), measure=given(TAG[0], discount=np.zeros(3))
    ),
    r"'m' takes hyperparameters that are scalars, or .*expand": lambda: given(TAG[0], per=TAG[0]),
    r"the shapes \[\(2, 2\)\]": lambda: given(TAG[0], discount=np.zeros((2, 2))),
    "'m_discount' takes a number, an array or a prior": lambda: given(discount=lambda tag: 0.5),
    "'top' must be given each covariate that its base is": lambda: emit(
        tags := tags_site(), measure=pitman_yor("top", given(tags), [jnp.roll(tags, 1)])
    ),
    r"'top' must be given TAG\[0\], as": lambda: pitman_yor("top", given(TAG[0]), [TAG[0] // 2]),
    r"TAG\[0\].map\(\[0\]\) needs an entry for each of 2 tags": lambda: emit(
        tags_site(), measure=given(TAG[0].map([0]))
    ),
    "mixture 'm' needs components over the same": lambda: mixture(
        "m", [uniform_tags(2), uniform_tags(3)]
    ),
    "mixture 'm' needs 2 weights": lambda: mixture("m", [uniform_tags(2), TAG[-1]], [1.0]),
    r"'m\[1\]' needs a positive weight": lambda: emit(
        tags_site(), measure=pitman_yor("e", mixture("m", [uniform_words(CORPUS)] * 2, [1.0, 0.0]))
    ),
    "put real numbers into bins": lambda: given(np.ones(7)),
    "'m' is given a str that is no context": lambda: given("document"),
    "'m' is given a covariate, but a measure over characters": lambda: pitman_yor(
        "m", uniform_chars(CORPUS), [CORPUS]
    ),
    "'top' must be given a covariate": lambda: pitman_yor("top", given(CORPUS)),
    r"are no numbers.*discount=d, per=TAG\[0\]": lambda: given(discount=jnp.ones(2)[TAG[0]]),
    "are no numbers": lambda: given(discount=0.9 if TAG[0] == 1 else 0.1),
    r"'y' observes an array of shape \(4,\), but .* \(7,\)": then(
        lambda tags: numpyro.sample("y", dist.Normal(tags), obs=np.ones(4))
    ),
    "WordTags takes a measure that is given no tag": lambda: WordTags(over_tags(TAG[-1]), CORPUS),
    "'below' is over tags": lambda: Emission(over_tags(), jnp.zeros(7, int)),
    "made by pitman_yor": lambda: TagSequence(uniform_tags(2), CORPUS.lengths),
    "positive integer, not 0": lambda: uniform_tags(0),
    "'words' needs a discount in": lambda: emit(tags_site(), discount=1.0),
    "positive concentration": lambda: emit(tags_site(), concentration=dist.Normal()),
    "not finite": then(lambda tags: numpyro.factor("never", -jnp.inf)),
    "order must be 2 or 3": lambda: pyp_hmm(CORPUS, 2, order=4),
}


@pytest.mark.parametrize("message", MISDECLARED)
def test_misdeclared_measure(message):
    with pytest.raises(InputError, match=message):
        Program(MISDECLARED[message], (), {})


@pytest.mark.parametrize("model", [pyp_hmm, dp_hmm, dirichlet_hmm])
@pytest.mark.parametrize(("order", "context"), [(2, (TAG[-1],)), (3, (TAG[-2], TAG[-1]))])
def test_order_sets_the_context(model, order, context):
    assert Program(model, (CORPUS, 2), {"order": order}).structure.transitions[0].given == context


def test_word_types_are_those_of_the_corpus_unless_all_is_a_function_of_another_text():
    def types(*texts):
        def model(corpus):
            tags = tags_site()
            for index, text in enumerate(texts):
                emit(tags, f"text{index}", text)

        return Program(model, (CORPUS,), {}).structure.corpus.vocabulary

    first, last = CORPUS.map(lambda word: word[0]), CORPUS.map(lambda word: word[-1])
    assert types(first) == first.vocabulary
    assert types(first, last) == types(CORPUS.shift(1)) == CORPUS.vocabulary


def test_some_tokens_or_words_can_be_observed():
    def model(corpus):
        tags, ends, some = tags_site(), corpus.types.map(lambda word: word[-1]), np.array([3, 1])
        emit(tags)
        emit(tags[some], "some", observed=corpus.words[some])
        emit(tags[some], "ends", ends, observed=ends.words[corpus.words[some]])

    assert [own.tokens.tolist() for own in Program(model, (CORPUS,), {}).structure.features] == [
        [3, 1]
    ] * 2


def test_some_of_the_units_can_show_a_feature():
    units = CORPUS.map(lambda word: word[-1] * (word != CORPUS.vocabulary[0]))
    assert len(units.vocabulary) < len(CORPUS.vocabulary)

    def model(corpus, shown):
        tags, lengths = word_tags(units), units.types.map(len)
        emit(tags[units.words])
        emit(tags[1:], "lengths", lengths, observed=lengths.words[shown])

    lengths, _ = Program(model, (CORPUS, slice(1, None)), {}).structure.features
    assert len(lengths.tokens) == len(units.vocabulary) - 1
    with pytest.raises(UnsupportedProgramError, match="'lengths' must observe ids"):
        Program(model, (CORPUS, slice(None, -1)), {})


def test_a_latent_scalar_is_no_context():
    with pytest.raises(UnsupportedProgramError, match=r"latent array in the shape \(\)"):
        Program(lambda: emit(tags_site(), measure=given(styles(1)[0])), (), {})
