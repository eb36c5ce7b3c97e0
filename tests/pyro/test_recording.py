"""Each way for a Pyro program to use a sampled value gives the right density, or is refused."""

import copy
import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from helpers import TYPE_CASE

from ppl_pos import Corpus, UnsupportedProgramError
from ppl_pos.inference.collapsed.programs.bound_program import Terms
from ppl_pos.measures import TAG, Emission, TagSequence, pitman_yor, uniform_tags, uniform_words
from ppl_pos.pyro import TypeGibbs
from ppl_pos.pyro.program import Program
from ppl_pos.runtime.threads import in_threads

CORPUS = Corpus.from_sentences(TYPE_CASE)
OUTSIDE = torch.zeros(2)

pytestmark = pytest.mark.filterwarnings("ignore:To copy construct")


def model(bonus=lambda x: 0.0, discount=lambda x: 0.5, of_tags=lambda tags: 0.0):
    def program():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        transition = pitman_yor("t", uniform_tags(2), discount=discount(x), concentration=1.0)
        emission = pitman_yor("e", uniform_words(CORPUS), [TAG[0]], discount=0.5, concentration=1.0)
        tags = pyro.sample("tags", TagSequence(transition, CORPUS.lengths))
        pyro.sample("words", Emission(emission, tags), obs=CORPUS.words)
        pyro.factor("bonus", torch.as_tensor(bonus(x) + of_tags(tags)))

    return program


def above(x):
    """Neither the origin nor the point at which a recording is checked shows it."""
    return x > 3


def written(value, buffer=None):
    buffer = torch.zeros(2) if buffer is None else buffer
    earlier_view = buffer[1:]
    buffer[1] = value
    return earlier_view[0]


def changed_later(x):
    scale = torch.ones(())
    product = scale * x
    scale += 1
    return product + scale * x


RIGHT = {
    "where": lambda x: torch.where(above(x), x, -x),
    "index": lambda x: torch.tensor([1.0, 5.0])[above(x).long()],
    "mask": lambda x: torch.ones(1)[above(x)[None]].sum(),
    "slice": lambda x: torch.ones(3)[: above(x).long()].sum(),
    "data": lambda x: x.data.relu(),
    "detach": lambda x: x.detach().relu(),
    "as_subclass": lambda x: above(x).as_subclass(torch.Tensor).float(),
    "Parameter": lambda x: torch.nn.Parameter(above(x).float()),
    "deepcopy": lambda x: copy.deepcopy(above(x)).float(),
    "tensor": lambda x: torch.tensor(above(x)).float(),
    "tensor of a list": lambda x: torch.tensor([above(x), above(-x)]).float().sum(),
    "as_tensor": lambda x: torch.as_tensor([above(x)], dtype=torch.float32).sum(),
    "full": lambda x: torch.full((2,), (x - 3).relu()).sum(),
    "iteration": lambda x: sum(above(torch.stack([x, -x])).float()),
    "sort": lambda x: torch.stack([x, torch.tensor(3.0)]).sort().values[1],
    "in place": lambda x: (x - 3).relu_().mul_(2),
    "buffer": lambda x: written((x - 3).relu()),
    "buffer from outside": lambda x: written((x - 3).relu(), OUTSIDE),
    "out": lambda x: torch.clamp(x, min=3.0, out=torch.zeros(())),
    "constant changed later": changed_later,
    "branch on a constant": lambda x: x if torch.ones(2).sum() > 1 else -x,
    "print": lambda x: print(x, f"{x}") or x,
}

REFUSED = {
    "if": lambda x: 1.0 if above(x) else 0.0,
    "equal": lambda x: float(torch.equal(above(x), torch.tensor(True))),
    "allclose": lambda x: float(torch.allclose(x, torch.tensor(5.0), atol=2)),
    "is_nonzero": lambda x: float(above(x).is_nonzero()),
    "in": lambda x: float(True in above(x)[None]),
    "in a list": lambda x: float(x.round() in [4, 5]),
    "data": lambda x: float(above(x.data)),
    "detach": lambda x: float(above(x.detach().numpy())),
    "as_subclass": lambda x: float(above(x.as_subclass(torch.Tensor))),
    "tensor": lambda x: float(above(torch.tensor(x))),
    "as_tensor": lambda x: float(above(torch.as_tensor([x]))),
    "legacy constructor": lambda x: torch.Tensor([above(x)]).sum(),
    "buffer": lambda x: float(above(written(x))),
    "max": lambda x: max(x, 3.0),
    "sorted": lambda x: sorted([x, 3.0])[1],
    "math": lambda x: float(above(math.floor(x))),
    "complex": lambda x: float(above(complex(x).real)),
    "format": lambda x: float(above(float(f"{x:.3f}"))),
    "tolist": lambda x: float(above(x.tolist())),
    "numpy": lambda x: float(above(np.asarray(x))),
    "dlpack": lambda x: float(above(np.from_dlpack(x))),
}

SIZES = {
    "nonzero": lambda x: float(len(above(x)[None].nonzero())),
    "mask": lambda x: float(x[above(x)].shape[0]),
    "loop": lambda x: sum((1.0 for _ in x[above(x)]), 0.0),
    "unbind": lambda x: float(len(torch.ones(2)[: 1 + above(x).long()].unbind())),
}


def log_density(program, x):
    return program.evaluate_now(np.array([x], float), program.any_discrete(), Terms.ALL).total()


@pytest.mark.parametrize("way", RIGHT)
def test_a_replay_gives_the_density_that_pyro_does(way):
    program = Program(model(RIGHT[way]), (), {})
    for x in (4.0, -1.0, 5.5):
        bonus = RIGHT[way](torch.tensor(x)).item()
        expected = -(x**2) / 2 - math.log(2 * math.pi) / 2 + bonus
        assert log_density(program, x) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("way", REFUSED)
def test_a_value_that_reaches_python_is_refused(way):
    with pytest.raises(UnsupportedProgramError, match="Python branch or NumPy call"):
        Program(model(REFUSED[way]), (), {})


@pytest.mark.parametrize("way", SIZES)
def test_a_size_that_python_has_read_may_not_change(way):
    with pytest.raises(UnsupportedProgramError, match="size depends on a sampled value"):
        log_density(Program(model(SIZES[way]), (), {}), 4.0)


def test_a_size_may_not_change_with_the_tags():
    def rarely(tags):
        return float(len((tags == 1).all()[None].nonzero()))

    kernel = TypeGibbs(model(of_tags=rarely))
    kernel.initial_params = {"tags": torch.ones(7)}
    with pytest.raises(UnsupportedProgramError, match="size depends on a sampled value"):
        kernel.setup(0)  # which may meet other tags already
        kernel.sample(kernel.initial_params)


def test_the_tags_are_followed_through_a_buffer():
    assert Program(model(of_tags=lambda tags: written(tags[0] == 1)), (), {}).general == ["bonus"]


def test_a_sampled_discount_that_starts_at_zero_is_not_taken_for_a_dirichlet():
    sampled, fixed = (
        Program(model(discount=discount), (), {}).structure.transitions[0]
        for discount in (lambda x: written(x.tanh() ** 2), lambda x: written(0.0))
    )
    assert fixed.dirichlet and not sampled.dirichlet


def test_deterministic_sites_may_count_the_tags():
    def counting(tags):
        pyro.deterministic("counts", torch.bincount(tags, minlength=2))
        pyro.deterministic("same", tags)
        return 0.0

    tags = np.array([0, 1, 1, 1, 0, 1, 1])
    program = Program(model(of_tags=counting), (), {})
    values = program.constrain(np.array([0.5]), (tags,))
    assert values["counts"].tolist() == [2, 5] and np.array_equal(values["same"], tags)


def test_threads_replay_side_by_side():
    program = Program(model(lambda x: written(x, OUTSIDE) + x**2 / 2), (), {})

    def bonuses(number, _):
        return [log_density(program, number) for _ in range(200)]

    found = np.array(in_threads(4, bonuses, 4)) + math.log(2 * math.pi) / 2
    assert np.allclose(found, np.arange(4)[:, None], atol=1e-5)
