"""The features and the optimizer that a user asks for."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from numpyro.distributions import ImproperUniform, Normal, constraints

from ppl_pos.corpus.templates import Template, name_of
from ppl_pos.errors import InputError
from ppl_pos.features import identity
from ppl_pos.runtime.user_code import load_file

Features: TypeAlias = str | Sequence[str | Template]
"""Names of built-in templates, "default" for all, "none", "FILE.py[:function]" or functions."""


class Choices(NamedTuple):
    """The feature templates of a fit, and the strength of the penalty on their weights."""

    templates: tuple[Template, ...]  # besides the outcome itself; the basic model has none
    kappa: float

    def arguments(self, name_outcome: Template = identity) -> dict[str, Any]:
        """Return the features and the prior for `log_linear`.

        The prior is the penalty kappa |w|^2, and is flat in the basic model.
        """
        flat = ImproperUniform(constraints.real, (), ())
        prior = Normal(0.0, (2 * self.kappa) ** -0.5) if self.templates else flat
        return {"features": (name_outcome, *self.templates), "prior": prior}

    def without_features(self) -> dict[str, Any]:
        return self.arguments() | {"features": (identity,)}

    def names(self) -> list[str]:
        return list(map(name_of, self.templates))

    def settings(self, kernel: str) -> dict[str, Any]:
        return {"features": self.names(), "kappa": self.kappa, "kernel": kernel}


def choose(features: Features, built_in: Mapping[str, Template], kappa: float) -> Choices:
    if not 0 < kappa < float("inf"):
        raise InputError(f"kappa must be a positive number, not {kappa!r}")
    chosen = resolve(features, built_in)
    names = list(map(name_of, chosen))
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(
            f"two templates are named {repeated[0]}, so a run could not tell them apart"
        )
    return Choices(chosen, float(kappa))


def resolve(features: Features, built_in: Mapping[str, Template]) -> tuple[Template, ...]:
    """Turn names, files and functions into a tuple of distinct templates."""
    groups = {"default": list(built_in.values()), "none": []}
    groups |= {name: [template] for name, template in built_in.items()}
    chosen: list[Template] = []
    for item in features.split(",") if isinstance(features, str) else features:
        if callable(item):
            chosen.append(item)
        else:
            chosen += groups[item] if item in groups else [load_file(item, "features", groups)]
    return tuple(dict.fromkeys(chosen))


def choose_kernel(kernel: str | None, choices: Choices, usual: str) -> str:
    if kernel not in (None, "lbfgs", "em"):
        raise InputError(f"kernel must be lbfgs or em, not {kernel!r}")
    return kernel or (usual if choices.templates else "em")
