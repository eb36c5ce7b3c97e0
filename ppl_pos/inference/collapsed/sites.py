"""Finding the hierarchy of measures in a program's trace, which has NumPyro's layout."""

from typing import Any, TypeAlias

import jax
import numpy as np

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.errors import UnsupportedProgramError
from ppl_pos.inference.collapsed.structure import Feature, Level, Structure
from ppl_pos.measures.hierarchy import PitmanYor, Spelled, Uniform
from ppl_pos.measures.token_sites import SummedSite, TagsSite, WordsSite

Site: TypeAlias = dict[str, Any]
Trace: TypeAlias = dict[str, Site]

_SUPPORTED = (
    "Supported are one latent TagSequence, an observed Emission of the words, further Emissions of "
    "functions of the words, and continuous sites and factors that do not depend on the tags"
)


class Sampled:
    """Marks the tensors of a Pyro program that stand where a NumPyro program has tracers."""


def unsupported(site: str, fault: str, supported: str = _SUPPORTED) -> UnsupportedProgramError:
    return UnsupportedProgramError(f"site '{site}' {fault}. {supported}")


def check_site(site: Site) -> None:
    """Refuse, as the program runs, a site that no MCMC kernel could do justice to."""
    check_any_site(site, _SUPPORTED)
    if site["type"] in ("param", "mutable") and site["value"] is None:
        raise unsupported(site["name"], f"is a {site['type']}, which would never be updated")
    if isinstance(underlying(site), SummedSite):
        fault = "is a HiddenMarkov, which sums the tags out: fit it with lbfgs, em, svi or nuts"
        raise unsupported(site["name"], fault)


def check_any_site(site: Site, supported: str) -> None:
    """Refuse what no way of fitting supports."""
    if "/" in site["name"]:
        fault = "has a '/' in its name, which netCDF cannot store"
        raise unsupported(site["name"], fault, supported)
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        raise unsupported(site["name"], "is a subsampled plate", supported)


def is_sampled(value: object) -> bool:
    """Whether, while a program is read, a value depends on a latent site."""
    return isinstance(value, jax.core.Tracer | Sampled)


def underlying(site: Site) -> Any:
    """The site's distribution, without any mask or expansion."""
    distribution: Any = site.get("fn")
    while hasattr(distribution, "base_dist"):
        distribution = distribution.base_dist
    return distribution


def tags_site_of(trace: Trace) -> Site:
    first, *others = sites_of_kind(trace, TagsSite)
    if others:
        raise unsupported(others[0]["name"], "is a second TagSequence")
    return first


def measures_of(trace: Trace) -> list[PitmanYor]:
    """The measures, in the order of `Structure.levels`."""
    sites = [tags_site_of(trace), *_emission_sites(trace)]
    return [measure for site in sites for measure in site["fn"].measure.hierarchy]


def structure_of(trace: Trace) -> Structure:
    tags, (words, *features) = tags_site_of(trace), _emission_sites(trace)
    emission, lengths = words["fn"].measure, tags["fn"].lengths
    for site in (words, *features):
        _check_emission(site, tags)
    if lengths.min() < 1:
        raise unsupported(tags["name"], "has a sentence without tokens")
    names = [measure.name for measure in measures_of(trace)]
    for name in names:
        if names.count(name) > 1:
            fault = f"measure '{name}' serves two sites, or two measures have that name"
            raise UnsupportedProgramError(f"{fault}. {_SUPPORTED}")

    corpus, spelled = emission.uniform.corpus, isinstance(emission.foot, Spelled)
    return Structure(
        Corpus(corpus.vocabulary, corpus.words, lengths.astype(np.int32)),
        tags["fn"].num_tags,
        transitions=levels_of(tags["fn"].measure),
        emissions=levels_of(emission),
        characters=levels_of(emission.foot.characters) if spelled else (),
        reverse=spelled and emission.foot.reverse,
        features=tuple(_feature(site, words) for site in features),
    )


def sites_of_kind(trace: Trace, kind: Any, supported: str = _SUPPORTED) -> list[Site]:
    """The sites with this kind of distribution, each of which must count once and in full."""
    found = [site for site in trace.values() if isinstance(underlying(site), kind)]
    for site in found:
        wrapped = kind not in type(site["fn"]).__bases__
        if wrapped or site["cond_indep_stack"] or site["scale"] is not None:
            fault = "is masked, scaled, subclassed or inside a plate"
            raise unsupported(site["name"], fault, supported)
        if site["kwargs"].get("sample_shape"):
            raise unsupported(site["name"], "has a sample shape", supported)
    if not found:
        raise UnsupportedProgramError(f"the program has no {kind.public_name} site. {supported}")
    return found


def _emission_sites(trace: Trace) -> list[Site]:
    """The words, which have the most distinct values, and then their features."""
    return sorted(
        sites_of_kind(trace, WordsSite),
        key=lambda site: -len(site["fn"].measure.uniform.corpus.vocabulary),
    )


def levels_of(measure: PitmanYor) -> tuple[Level, ...]:
    return tuple(Level(level.name, level.given, _is_dirichlet(level)) for level in measure.chain)


def _is_dirichlet(measure: PitmanYor) -> bool:
    fixed = not is_sampled(measure.discount)
    return isinstance(measure.base, Uniform) and fixed and float(measure.discount) == 0.0


def _check_emission(site: Site, tags: Site) -> None:
    corpus, value = site["fn"].measure.uniform.corpus, site["value"]
    if site["fn"].tags is not tags["value"]:
        raise unsupported(site["name"], f"is not emitted by the very tags of '{tags['name']}'")
    if is_sampled(value) or not np.array_equal(value, corpus.words):
        raise unsupported(site["name"], "must observe `.words` of the corpus in its measure's base")
    if corpus.words.shape != tags["fn"].event_shape:
        raise unsupported(site["name"], f"has another number of tokens than '{tags['name']}'")


def _feature(site: Site, words: Site) -> Feature:
    measure = site["fn"].measure
    if isinstance(measure.foot, Spelled):
        raise unsupported(site["name"], f"is spelled, which only '{words['name']}' can be")
    corpus, observed = words["fn"].measure.uniform.corpus, measure.uniform.corpus.words
    values = np.zeros(len(corpus.vocabulary), np.int32)
    values[corpus.words] = observed
    if not np.array_equal(values[corpus.words], observed):
        raise unsupported(site["name"], f"is not a function of '{words['name']}'")
    return Feature(levels_of(measure), values, measure.uniform.size)
