"""Finding the hierarchy of measures in a program's trace."""

import numpy as np

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.errors import UnsupportedProgramError
from ppl_pos.inference.collapsed.structure import Feature, Level, Structure
from ppl_pos.inference.traces import (
    Site,
    Trace,
    check_any_site,
    is_sampled,
    refused,
    sites_of_kind,
    underlying,
)
from ppl_pos.measures.hierarchy import PitmanYor, Spelled, Uniform
from ppl_pos.measures.token_sites import SummedSite, TagsSite, WordsSite

_SUPPORTED = (
    "Supported are one latent TagSequence, an observed Emission of the words, further Emissions of "
    "functions of the words, and continuous sites and factors that do not depend on the tags"
)


def unsupported(site: str, fault: str) -> UnsupportedProgramError:
    return refused(site, fault, _SUPPORTED)


def check_site(site: Site) -> None:
    """Refuse, as the program runs, a site that no MCMC kernel could do justice to."""
    check_any_site(site, _SUPPORTED)
    if site["type"] in ("param", "mutable") and site["value"] is None:
        raise unsupported(site["name"], f"is a {site['type']}, which would never be updated")
    if isinstance(underlying(site), SummedSite):
        fault = "is a HiddenMarkov, which sums the tags out: fit it with lbfgs, em, svi or nuts"
        raise unsupported(site["name"], fault)


def tags_site_of(trace: Trace) -> Site:
    first, *others = sites_of_kind(trace, TagsSite, _SUPPORTED)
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


def _emission_sites(trace: Trace) -> list[Site]:
    """The words, which have the most distinct values, and then their features."""
    return sorted(
        sites_of_kind(trace, WordsSite, _SUPPORTED),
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
