"""Pyro's kernels against enumeration, inside Pyro's own MCMC, and what they refuse."""

import json
import warnings

import brute_force
import numpy as np
import numpyro
import pyro
import pyro.distributions as dist
import pytest
import torch
from brute_force import Level, Model, paper_model, total_variation
from helpers import ROOT, SHARED, TOKEN_CASE, TYPE_CASE, needs_shared, run_mcmc, run_python
from pyro import poutine
from pyro.infer import MCMC, Predictive
from test_variants import SENTENCES, TOLERANCE, Prior, gaps_from

from ppl_pos import Corpus, InputError, UnsupportedProgramError, inference
from ppl_pos.catalogue import find_model
from ppl_pos.inference.collapsed.programs.bound_program import Terms
from ppl_pos.measures import TAG, Emission, TagSequence, pitman_yor, uniform_tags, uniform_words
from ppl_pos.models import dirichlet_hmm, dp_hmm, pyp_hmm
from ppl_pos.pyro import TokenGibbs, TypeGibbs, to_arviz
from ppl_pos.pyro.program import Program

CORPUS = Corpus.from_sentences(TYPE_CASE)
LEVELS = ("unigram", "bigram", "trigram", "char", "char_bigram", "emission")
DRAWS = 25_000

pytestmark = pytest.mark.filterwarnings("ignore:num_chains=")


def fixed(model, **values):
    data = {f"{level}_{name}": torch.tensor(x) for level in LEVELS for name, x in values.items()}
    return poutine.condition(model, data)


def sample(kernel, sentences, draws, warmup=50, seed=0, options=(), **arguments):
    pyro.set_rng_seed(seed)
    mcmc = MCMC(kernel, draws, warmup, disable_progbar=True, **dict(options))
    mcmc.run(Corpus.from_sentences(sentences), **arguments)
    return mcmc


def tags_of(mcmc):
    return mcmc.get_samples()["tags"].long().numpy()


@needs_shared
@pytest.mark.parametrize("index", range(4))
@pytest.mark.matrix
def test_published_posteriors(index):
    case = json.loads((SHARED / "exact-posteriors.json").read_text())[index]
    model = fixed(pyp_hmm, discount=case["discount"], concentration=case["concentration"])
    kernel = (TypeGibbs if case["one_tag_per_word"] else TokenGibbs)(model)
    arguments = {name: case[name] for name in ("num_tags", "spelling")}
    mcmc = sample(kernel, case["sentences"], 40_000, **arguments)
    assert set(mcmc.get_samples()) == {"tags", "log_joint", "accept_prob"}
    assert total_variation(tags_of(mcmc), case["partition_probability"]) < 0.02


@pytest.mark.parametrize(
    ("kernel", "reference", "sentences", "num_tags"),
    [
        (TypeGibbs(fixed(dp_hmm, concentration=2.0)), paper_model(False, 3, 0, 2), TYPE_CASE, 3),
        (
            TokenGibbs(
                poutine.condition(dirichlet_hmm, {"alpha": 0.3, "beta": 0.2}), type_sweeps=9
            ),
            Model([Level(("t2", "t1"), 0.0, 0.9)], [Level(("t0",), 0.0, 0.4)]),
            TOKEN_CASE,
            2,
        ),
    ],
    ids=["dp", "dirichlet"],
)
@pytest.mark.matrix
def test_conditioned_programs_are_exact(kernel, reference, sentences, num_tags):
    exact, _ = brute_force.posterior(reference, sentences, num_tags, isinstance(kernel, TypeGibbs))
    mcmc = sample(kernel, sentences, DRAWS, num_tags=num_tags)
    assert total_variation(tags_of(mcmc), exact) < 0.02


@pytest.mark.parametrize("kernel", [TypeGibbs, TokenGibbs])
@pytest.mark.matrix
def test_the_variant_is_exact_with_its_hyperparameters_sampled(kernel):
    prior = Prior()
    lowest, rise = prior.draw("lowest", "beta", 1, 1), prior.draw("rise", "beta", 1, 3)
    contexts = {"trigram": ("t2", "t1"), "bigram": ("t1",), "unigram": ()}
    transitions = [
        prior.level(
            name, *given, discount=1 - (1 - lowest) * (1 - rise) ** len(given), concentration=1.0
        )
        for name, given in contexts.items()
    ]
    reference = Model(transitions, [prior.level("emission", "t0", concentration=1.0)])
    exact, weights = brute_force.posterior(reference, SENTENCES, 2, kernel is TypeGibbs)
    program = find_model(str(ROOT / "models" / "rising_discounts.py")).load()
    mcmc = sample(kernel(fixed(program, concentration=1.0)), SENTENCES, 14_000, num_tags=2)
    assert total_variation(tags_of(mcmc), exact) < TOLERANCE
    assert max(gaps_from(prior, weights, mcmc.get_samples())) < 0.07


@pytest.mark.matrix
@pytest.mark.matrix
def test_a_hyperparameter_follows_its_posterior_and_not_its_prior():
    sentences, grid = [list("aaabcdefgh")], (np.arange(400) + 0.5) / 400

    def model(corpus):
        transition = pitman_yor("tag", uniform_tags(1), discount=0.0, concentration=1.0)
        emission = pitman_yor("emission", uniform_words(corpus), [TAG[0]], concentration=0.3)
        tags = pyro.sample("tags", TagSequence(transition, corpus.lengths))
        pyro.sample("words", Emission(emission, tags), obs=corpus.words)

    reference = Model([Level(())], [Level(("t0",), grid, 0.3)])
    _, weights = brute_force.posterior(reference, sentences, 1, True)
    draws = sample(TypeGibbs(model), sentences, 10_000).get_samples()["emission_discount"]
    sampled = np.searchsorted(np.sort(draws.numpy()), grid) / len(draws)
    gap, shift = (np.abs(cdf - weights.cumsum()).max() for cdf in (sampled, grid))
    assert gap < 0.05 < shift / 2


@pytest.mark.parametrize("name", ["pyp-1hmm-ending", "dirichlet-hmm"])
def test_one_program_is_one_model_under_both_libraries(name):
    model = find_model(name).load()
    ours, theirs = (
        Program(model, (CORPUS, 3), {}),
        inference.collapsed.programs.numpyro_program.Program(model, (CORPUS, 3), {}),
    )
    assert ours.structure.fingerprint() == theirs.structure.fingerprint()
    point = ours.any_point(np.random.default_rng(0))
    found = (
        program.evaluate_now(point, program.any_discrete(), Terms.ALL) for program in (ours, theirs)
    )
    for mine, other in zip(*((result.total(), *result[1:3]) for result in found), strict=True):
        assert mine == pytest.approx(other, rel=1e-4)


def test_chains_differ_and_repeat_and_reach_arviz():
    first, again = (
        sample(TypeGibbs(dp_hmm), TYPE_CASE, 30, 10, options={"num_chains": 2}, num_tags=3)
        for _ in range(2)
    )
    posterior = to_arviz(first)
    assert posterior["posterior"].equals(to_arviz(again)["posterior"])
    tags = posterior["posterior"]["tags"].to_numpy()
    assert tags.shape == (2, 30, 7) and tags.dtype == np.int32 and (tags[0] != tags[1]).any()
    assert (posterior["posterior"]["bigram_concentration"] > 0).all()
    assert set(posterior["sample_stats"].data_vars) == {"lp", "acceptance_rate"}
    assert first.diagnostics()["log_joint"]["r_hat"] == pytest.approx(1, abs=0.3)


@pytest.mark.system
@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_parallel_chains(context, tmp_path):
    (tmp_path / "script.py").write_text(f"""
import pyro, torch
from ppl_pos import Corpus
from ppl_pos.models import pyp_hmm
from ppl_pos.pyro import TokenGibbs

if __name__ == "__main__":
    torch.multiprocessing.cpu_count = lambda: 3  # Pyro keeps one core for itself
    kernel = TokenGibbs(pyp_hmm, type_sweeps=5)
    mcmc = pyro.infer.MCMC(kernel, 20, 10, num_chains=2, mp_context={context!r})
    mcmc.run(Corpus.from_sentences({TYPE_CASE}), 3)
    draws = mcmc.get_samples(group_by_chain=True)["bigram_discount"]
    print(len(mcmc.sampler.workers), bool(0 < draws.min() < draws.max() < 1))
    print(draws[0].equal(draws[1]))
""")
    assert run_python(tmp_path / "script.py").split() == ["2", "True", "False"]


def test_initial_params_and_a_dictionary_hold():
    start = {"tags": torch.tensor([2, 0, 2, 1, 1, 0, 1]), "emission_discount": torch.tensor(2.0)}
    kernel = TypeGibbs(pyp_hmm, dictionary={"aa": [2], "b": [0, 1]})
    kernel.initial_params = start
    kernel.setup(0, CORPUS, 3)
    assert all(kernel.initial_params[name].equal(value.float()) for name, value in start.items())
    changed = kernel.initial_params | {"emission_discount": torch.tensor(-1.0)}
    assert kernel.sample(changed)["emission_discount"] == -1.0
    tags = tags_of(sample(kernel, TYPE_CASE, 200, num_tags=3))
    assert set(tags[:, 0]) == {2} and set(tags[:, 1]) == {0, 1}
    with pytest.raises(InputError, match="'typo', which is not a latent site"):
        sample(
            kernel, TYPE_CASE, 1, options={"initial_params": {"typo": start["tags"]}}, num_tags=3
        )


@pytest.mark.matrix
def test_running_forward_matches_enumeration():
    def model(corpus):
        transition = pitman_yor("tag", uniform_tags(1), discount=0.0, concentration=1.0)
        emission = pitman_yor("emission", uniform_words(corpus), [TAG[0]], discount=0.5)
        tags = pyro.sample("tags", TagSequence(transition, corpus.lengths))
        pyro.sample("words", Emission(emission, tags), obs=corpus.words)

    pyro.set_rng_seed(0)
    free = poutine.condition(
        poutine.uncondition(model), {"emission_concentration": torch.tensor(2.0)}
    )
    corpus = Corpus.from_sentences([["a", "b"]])
    words = torch.stack(
        [poutine.trace(free).get_trace(corpus).nodes["words"]["value"] for _ in range(400)]
    )
    joins = (1 - 0.5) / (1 + 2.0)  # the second word joins the first's table, or draws one of two
    assert (words[:, 0] == words[:, 1]).float().mean() == pytest.approx(
        joins + (1 - joins) / 2, abs=0.06
    )
    with warnings.catch_warnings(action="ignore"):
        assert Predictive(pyp_hmm, num_samples=2)(CORPUS, 3)["tags"].numel() == 14


def program(extra=id, **hyperparameters):
    def model(*_):
        tags = pyro.sample("tags", TagSequence(pitman_yor("t", uniform_tags(2)), CORPUS.lengths))
        values = {name: value(tags) for name, value in hyperparameters.items()}
        emission = pitman_yor("e", uniform_words(CORPUS), [TAG[0]], **values)
        pyro.sample("words", Emission(emission, tags), obs=CORPUS.words)
        extra(tags)

    return model


def draw(name="x"):
    return pyro.sample(name, dist.Normal(0.0, 1.0))


REFUSED = {
    "'e' has a hyperparameter that depends on 'tags'": program(
        concentration=lambda tags: 1.0 + tags[0]
    ),
    "'count' is discrete, without": program(lambda _: pyro.sample("count", dist.Poisson(0.5))),
    "name a context, and are no numbers": program(discount=lambda _: torch.ones(2)[TAG[0]]),
    "'x' is followed by a Python branch": program(lambda _: 1 if draw() > 0 else 0),
    "'words' is followed by .* NumPy call": program(np.bincount),
    "'weight' is a param": program(lambda _: pyro.param("weight", torch.ones(()))),
    "'batch' is a subsampled plate": program(lambda _: pyro.plate("batch", 9, subsample_size=2)),
    "'tags' is masked, scaled": poutine.scale(program(), scale=0.5),
    "'tags' is masked": poutine.mask(program(), mask=False),
    "'tags' is given a value": poutine.condition(program(), {"tags": torch.zeros(7).long()}),
    "two sites are named 'x'": program(lambda _: (draw(), draw())),
    "'bonus' is NumPyro's": program(lambda _: numpyro.factor("bonus", 1.0)),
    "'e_discount' is NumPyro's": program(discount=lambda _: numpyro.distributions.Beta(1, 1)),
    "draws outside pyro.sample": program(concentration=lambda _: 1 + torch.rand(())),
    "'y' has a support that depends": program(
        lambda _: pyro.sample("y", dist.Uniform(0.0, draw().exp()))
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused(message):
    with pytest.raises(UnsupportedProgramError, match=message):
        sample(TypeGibbs(REFUSED[message]), TYPE_CASE, 1)
    assert not pyro.poutine.runtime.am_i_wrapped()


def test_numpyro_refuses_a_site_of_pyro():
    def model(corpus, num_tags):
        pyp_hmm(corpus, num_tags)
        pyro.factor("bonus", torch.ones(()))

    with pytest.raises(UnsupportedProgramError, match="'bonus' is Pyro's"):
        run_mcmc(inference.TypeGibbs(model), TYPE_CASE, 1, num_tags=2)
    with pytest.raises(UnsupportedProgramError, match="needs a handler"):
        pyp_hmm(CORPUS, 2)
