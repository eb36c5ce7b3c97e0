"""What a kernel asks of each site of a program, and which latent site holds the tags."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.errors import UnsupportedProgramError
from ppl_pos.inference.dependence import Graph
from ppl_pos.inference.traces import Site, Trace, check_any_site, refused, sites_of_kind, underlying
from ppl_pos.measures.token_sites import SummedSite, TagsSite, WordsSite, WordTagsSite

SUPPORTED = "The manual's page on the modelling language lists what a program can hold"

_ENTRIES = "only by indexing with a fixed array, as in word_tags[corpus.words]"


class Form(NamedTuple):
    """How a kernel holds a latent site: as unconstrained reals, or as integers from 0."""

    shape: tuple[int, ...]
    num_values: int | None = None  # of each entry, if it is discrete


def unsupported(site: str, fault: str) -> UnsupportedProgramError:
    return refused(site, fault, SUPPORTED)


def check_site(site: Site) -> None:
    """Refuse, as the program runs, a site that no MCMC kernel could do justice to."""
    check_any_site(site, SUPPORTED)
    if site["type"] in ("param", "mutable") and site["value"] is None:
        fault = f"is a {site['type']}, which would never be updated: sample it from a prior"
        raise unsupported(site["name"], fault)
    if isinstance(underlying(site), SummedSite):
        fault = "is a HiddenMarkov, which sums the tags out: fit it with lbfgs, em, svi or nuts"
        raise unsupported(site["name"], fault)


def discrete_range(site: Site) -> range | None:
    """The values of each entry of a latent site, or None if it is continuous."""
    if isinstance(distribution := underlying(site), TagsSite | WordTagsSite):
        return range(distribution.num_tags)
    if isinstance(distribution, WordsSite):
        raise unsupported(site["name"], "is an Emission that observes nothing: give it obs=")
    if not site["fn"].support.is_discrete:
        return None
    support = distribution.support
    if "boolean" in type(support).__name__.lower():
        return range(2)
    try:
        return range(int(support.lower_bound), int(support.upper_bound) + 1)
    except (AttributeError, TypeError, ValueError, RuntimeError):
        fault = "is discrete, without one fixed and finite range: use a Categorical or a Bernoulli"
        raise unsupported(site["name"], fault) from None


class CollapsedSites:
    """The sites that draw from random measures, in the order of the trace."""

    def __init__(self, trace: Trace) -> None:
        sequences, priors, self.emissions = (
            sites_of_kind(trace, kind, SUPPORTED, required=False)
            for kind in (TagsSite, WordTagsSite, WordsSite)
        )
        for first, second, *_ in (own for own in (sequences, priors) if len(own) > 1):
            fault = f"is a second {first['fn'].public_name}, but a program has one set of tags"
            raise unsupported(second["name"], fault)
        self.sequence: Site | None = sequences[0] if sequences else None
        self.word_tags: Site | None = priors[0] if priors else None
        self.all = [*sequences, *priors, *self.emissions]

    def inputs(self) -> list[Any]:
        """All that they take from the rest of the program."""
        measures = [level for site in self.all for level in site["fn"].measure.hierarchy]
        return [
            *(site["value"] for site in self.all),
            *(site["fn"].tags for site in self.emissions),
            *(number for level in measures for number in (level.discount, level.concentration)),
        ]


def find_units_site(
    sites: CollapsedSites, graph: Graph, forms: dict[str, Form], corpus: Corpus | None
) -> str:
    """The latent site whose entries are the tags: of the tokens, or of units that tie them."""
    sequence, word_tags = sites.sequence, sites.word_tags
    for site in filter(None, (word_tags, sequence)):
        if not graph.sources(site["value"]):
            fault = (
                "is given a value, so nothing is left to infer. To observe some of the tags, add a "
                "factor that is -inf where a tag differs from its label"
            )
            raise unsupported(site["name"], fault)
    if sequence and word_tags and sequence["name"] in forms:
        fault = (
            f"is not tied to '{word_tags['name']}': give it obs={word_tags['name']}[corpus.words]"
        )
        raise unsupported(sequence["name"], fault)
    users = [(site["name"], site["value"]) for site in (word_tags, sequence) if site]
    for user, tags in [*users, *((site["name"], site["fn"].tags) for site in sites.emissions)][:1]:
        name, *others = sorted(graph.sources(tags)) or [""]
        if others or name not in forms or not forms[name].num_values or len(forms[name].shape) != 1:
            raise unsupported(user, f"must take its tags from one latent site, and {_ENTRIES}")
        return name
    shapes = [(len(corpus.vocabulary),), corpus.words.shape] if corpus else []
    for name, form in forms.items():
        if form.num_values and form.shape in shapes:
            return name
    raise UnsupportedProgramError(
        "the program has no TagSequence site, no WordTags, and no Categorical with an entry for "
        f"each word or token. {SUPPORTED}"
    )


def entries_of(user: str, tags: Any, graph: Graph, site: str, num_tags: int) -> NDArray[np.int32]:
    """The index i for which tags is site[i], whatever the site's value."""
    node = graph.node(tags)
    if node is graph.inputs[site]:
        return np.arange(node.shape[0], dtype=np.int32)
    if node and node.sources == {site} and len(node.shape) == 1:
        owners = graph.owners(node, site)
        each = () if graph.is_indexing(node, site) else range(num_tags)
        if owners.min(initial=0) >= 0 and all(np.all(graph.value(tags, k) == k) for k in each):
            return np.ascontiguousarray(owners, np.int32)
    raise unsupported(user, f"must take a vector of the very tags of '{site}', changed {_ENTRIES}")
