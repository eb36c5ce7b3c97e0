"""What a kernel cannot collapse is refused by name, and never ignored."""

from contextlib import nullcontext

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import TYPE_CASE
from numpyro import handlers

from ppl_pos import Corpus, InputError, UnsupportedProgramError
from ppl_pos.inference.collapsed.program import Program
from ppl_pos.measures import (
    CHAR,
    TAG,
    Emission,
    TagSequence,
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


def one_measure_twice():
    tags, measure = tags_site(), pitman_yor("both", uniform_words(CORPUS))
    emit(tags, measure=measure)
    emit(tags, "again", measure=measure)


def spelled_feature(tags):
    ends = CORPUS.map(lambda word: word[-1])
    spelled = pitman_yor("ends", spelled_by(pitman_yor("chars", uniform_chars(ends))))
    emit(tags, "ends", ends, measure=spelled)


def unobserved():
    numpyro.sample("words", Emission(pitman_yor("e", uniform_words(CORPUS)), tags_site()))


def prior_from_tags():
    tags = tags_site()
    emit(tags, discount=dist.Beta(1.0 + tags[0], 1.0))


POSITIONS = Corpus.from_sentences([list("xyxyxyy")])
REFUSED = {
    "'bonus' depends on the tags": then(lambda tags: numpyro.factor("bonus", (tags == 0).sum())),
    "'y' depends on the tags": then(lambda t: numpyro.sample("y", dist.Normal(t[0], 1), obs=0.0)),
    "'words' depends on the tags": lambda: emit(t := tags_site(), concentration=1.0 + t[0]),
    "'words_discount' depends on the tags": prior_from_tags,
    "'coin' is discrete": then(lambda tags: numpyro.sample("coin", dist.Bernoulli(0.5))),
    "'more' is a second TagSequence": then(lambda tags: tags_site("more")),
    "'odd' is not a function of 'words'": then(lambda tags: emit(tags, "odd", POSITIONS)),
    "'ends' is spelled": then(spelled_feature),
    "'both' serves two sites": one_measure_twice,
    "'words' is not emitted by the very tags": lambda: emit(jnp.roll(tags_site(), 1)),
    "'words' must observe": lambda: emit(tags_site(), observed=CORPUS.words[::-1]),
    "'words' has another number of tokens": lambda: emit(tags_site(lengths=[3])),
    "'tags' has a sentence without tokens": lambda: emit(tags_site(lengths=[7, 0])),
    "'words' is discrete and not observed": unobserved,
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
    "'a/b' has a '/'": then(lambda tags: numpyro.sample("a/b", dist.Normal())),
}


@pytest.mark.parametrize("message", REFUSED)
def test_unsupported_site(message):
    with pytest.raises(UnsupportedProgramError, match=f"{message}.*Supported are"):
        Program(REFUSED[message], (), {})


def over_tags(*given):
    return pitman_yor("below", uniform_tags(2), given)


MISDECLARED = {
    r"'m' is given TAG\[0\]": lambda: pitman_yor("m", uniform_tags(2), [TAG[0]]),
    r"'m' is given TAG\[-4\]": lambda: pitman_yor("m", uniform_tags(2), [TAG[-4]]),
    r"'m' is given CHAR\[-1\]": lambda: pitman_yor("m", uniform_words(CORPUS), [CHAR[-1]]),
    r"'m' must be given TAG\[-1\]": lambda: pitman_yor("m", over_tags(TAG[-1]), [TAG[-2]]),
    r"'m' must be given TAG\[0\]": lambda: pitman_yor(
        "m", spelled_by(pitman_yor("c", uniform_chars(CORPUS), [TAG[0]]))
    ),
    "given takes a list": lambda: pitman_yor("m", uniform_tags(2), TAG[-1]),
    "the base must come from": lambda: pitman_yor("m", dist.Categorical(np.ones(2) / 2)),
    r"'m_discount' has shape \(2,\)": lambda: pitman_yor(
        "m", uniform_tags(2), discount=np.zeros(2)
    ),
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
