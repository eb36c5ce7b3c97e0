"""Every model against every option: it changes the run, or it is refused, or a warning says so."""

import inspect
import warnings
from functools import cache, partial

import numpy as np
import pytest
from helpers import in_matrix, toy_text

import ppl_pos
from ppl_pos import InputError
from ppl_pos.catalogue import DEFAULT_MODEL, MODELS, Model, method_of, options_of
from ppl_pos.inference import TokenGibbs, TypeGibbs

# Words in no order, so that no fit ends at an answer which every start would find.
RNG = np.random.default_rng(0)
TEXT = [[*RNG.permutation(words).tolist(), f"w{RNG.integers(30)}"] for words in toy_text(60)[0]]
CHANGES = {
    "order": {"order": 3},
    "kernel": {"kernel": "type-then-token"},
    "backend": {"backend": "pyro"},
    "device": {"device": "abacus"},
    "init": {"init": lambda corpus, num_tags, rng: corpus.words % num_tags},
    "anneal": {"anneal": False},
    "approximate": {"approximate": True},
    "hull": {"hull": "cca"},
    "anchors": {"anchors": ["owls"]},
    "dictionary": {"dictionary": {"the": "A", "a": "B", "this": "C"}},
    "vectors": {"vectors": {"the": [1, 0], "a": [1, 0], "owls": [0, 1]}},
    "chains": {"chains": 3},
    "sweeps": {"sweeps": 9},
    "seed": {"seed": 1},
}
FOR_ALL_MODELS = {
    "letters",
    "text",
    "extra",
    "extra_format",
    "encoder",
    "num_tags",
    "model",
    "case",
    "encoding",
    "format",
}
NO_EFFECT_ON_THE_RESULT = {"out", "overwrite", "resume", "scheduler", "progress"}
NOUNS = {"init": "initializer", "chains": "one chain"}


def is_used(model, option):
    used = options_of(model, method_of(model), model.backend)
    return option in used and (option, method_of(model).kind) != ("anneal", "collapsed")


def cases(used):
    for name, model in MODELS.items():
        for option in (option for option in CHANGES if is_used(model, option) == used):
            case = in_matrix if used and model.is_program else pytest.param
            yield case(model, option, id=f"{name}-{option}")


def fit(model, **options):
    quick = {"order": 2, "chains": 1, "sweeps": 8}
    quick = {name: value for name, value in quick.items() if name in model.options}
    return ppl_pos.fit(TEXT, 5, model=model.name, progress=False, **quick | options)


@cache
def usual_run(name):
    return fit(MODELS[name])


def same(first, second):
    return first.posterior.equals(second.posterior) and np.array_equal(
        first.classes, second.classes
    )


def test_every_option_of_fit_is_tried():
    options = set(inspect.signature(ppl_pos.fit).parameters)
    assert options == {*CHANGES, *FOR_ALL_MODELS, *NO_EFFECT_ON_THE_RESULT}


@pytest.mark.parametrize(("model", "option"), list(cases(used=True)))
def test_an_option_that_a_model_takes_changes_its_run(model, option):
    change = CHANGES[option]
    if option == "kernel" and method_of(model).kind != "collapsed":
        change = {"kernel": "em"}
    if (model.backend, option) == ("pyro", "backend"):
        with pytest.raises(InputError, match="is Pyro's"):
            fit(model, backend="numpyro")
    elif (model.name, option) == (DEFAULT_MODEL, "kernel"):  # its program ties each word's tokens
        with pytest.warns(UserWarning, match="gives each word one tag"):
            assert same(fit(model, **change), usual_run(model.name))
    elif option == "device":
        with pytest.raises(InputError, match="cannot use the device 'abacus'"):
            fit(model, **change)
    else:
        context = {"hull": "random"} if option == "seed" and "hull" in model.options else {}
        usual = fit(model, **context) if context else usual_run(model.name)
        with warnings.catch_warnings():
            warnings.filterwarnings("error", ".*(no effect|one chain)")
            assert not same(fit(model, **change, **context), usual)


@pytest.mark.parametrize(("model", "option"), list(cases(used=False)))
def test_any_other_is_refused_or_warned_of(model, option):
    named = NOUNS.get(option, option)
    if option in ("anneal", "chains", "sweeps", "seed"):  # which a release has accepted
        with warnings.catch_warnings(), pytest.raises(UserWarning, match=named):
            warnings.simplefilter("error", UserWarning)
            fit(model, **CHANGES[option])
    else:
        with pytest.raises(InputError, match=named):
            fit(model, **CHANGES[option])


@pytest.mark.parametrize("option", ["anneal", "chains", "sweeps", "seed"])
def test_an_option_that_is_warned_of_changes_nothing(option):
    with pytest.warns(UserWarning, match=NOUNS.get(option, option)):
        assert same(fit(MODELS["brown"], **CHANGES[option]), usual_run("brown"))


def test_a_new_model_is_one_entry(monkeypatch):
    entry = Model("mine", "", "estimators.brown:brown", options=frozenset(), sweeps=1)
    monkeypatch.setitem(MODELS, "mine", entry)
    assert same(fit(entry), usual_run("brown"))
    with pytest.raises(InputError, match="mine takes no dictionary"):
        fit(entry, **CHANGES["dictionary"])


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({}, {"order": 3, "init": "merging", "anneal": False}),
        in_matrix({"model": "pyp-1hmm-shape"}, {"init": "merging", "anneal": False}),
        in_matrix({"model": "dp-1hmm", "init": "random"}, {"init": "random", "anneal": True}),
        in_matrix({"model": "dp-hmm", "init": "random"}, {"anneal": False}),
        in_matrix({"model": "feature-hmm"}, {"order": 2, "init": None, "anneal": False}),
        ({"model": "exchange"}, {"order": None, "anneal": True}),
        ({"model": "exchange", "init": "random", "order": 2}, {"order": None, "anneal": False}),
        ({"model": "anchor"}, {"hull": "brown", "anneal": False}),
    ],
    ids=str,
)
def test_the_settings_say_what_was_done_and_resume_it(options, said, tmp_path, capsys):
    options = options | {"sweeps": 2, "chains": 1, "out": tmp_path}
    run = ppl_pos.fit(TEXT, 5, **options)
    assert said.items() <= run.settings.items() and run.settings == ppl_pos.load(tmp_path).settings
    spelled_out = {name: said[name] for name in said.keys() & {"order", "init", "hull"}}
    ppl_pos.fit(TEXT, 5, resume=True, **options | spelled_out)
    assert "is finished already" in capsys.readouterr().err


def test_the_settings_of_a_users_kernel_are_those_of_the_kernel_in_it():
    kernel = partial(TokenGibbs, approximate=True)
    run = fit(MODELS["dp-hmm"], kernel=kernel, sweeps=2)
    said = {"inner_kernel": "token", "approximate": True, "anneal": False, "init": None}
    assert said.items() <= run.settings.items()


def test_the_memory_of_a_users_kernel_is_that_of_the_kernel_in_it(monkeypatch):
    class Estimated(Exception):
        pass

    def stop(needed):
        raise Estimated(needed)

    def memory(kernel):
        with pytest.raises(Estimated) as estimate:
            fit(MODELS["dp-hmm"], kernel=kernel)
        return estimate.value.args[0]

    monkeypatch.setattr("ppl_pos.fitting.fit.check_memory", stop)
    assert memory(lambda model: TypeGibbs(model)) == memory("type") < memory("token")
    assert memory(lambda model: TokenGibbs(model)) == memory(lambda _: object()) == memory("token")
