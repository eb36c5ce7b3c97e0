"""What a kernel asks of each site of a program."""

from typing import Any, NamedTuple

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.errors import UnsupportedProgramError
from ppl_pos.inference.traces import Site, Trace, check_any_site, refused, sites_of_kind, underlying
from ppl_pos.measures.token_sites import SummedSite, TagsSite, WordsSite, WordTagsSite

SUPPORTED = "The manual's page on the modelling language lists what a program can hold"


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
    """Return the values that each entry of a latent site can take, or None if it is continuous."""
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
    """The sites that draw from random measures."""

    def __init__(self, trace: Trace) -> None:
        self.sequences, self.word_tags, self.emissions = (
            sites_of_kind(trace, kind, SUPPORTED, required=False)
            for kind in (TagsSite, WordTagsSite, WordsSite)
        )
        named = trace.get("tags")
        self.named = named if named and named["type"] in ("sample", "deterministic") else None
        by_size = sorted(self.emissions, key=lambda site: -len(base_of(site).vocabulary))
        self.all = [*self.sequences, *by_size, *self.word_tags]  # checkpoints rely on this order

    def columns(self) -> list[Any]:
        """List the vectors that the collapsed sites take from the rest of the program."""
        return [
            *(site["value"] for site in self.all),
            *(site["fn"].tags for site in self.emissions),
            *(covariate.ids for site in self.all for covariate in site["fn"].measure.computed),
        ]

    def inputs(self) -> list[Any]:
        """List all that a kernel reads of the collapsed sites, and of the site named "tags"."""
        levels = (level for site in self.all for level in site["fn"].measure.hierarchy)
        pairs = ((level.discount, level.concentration) for level in levels)
        named = [self.named["value"]] if self.named else []
        return [*self.columns(), *(number for pair in pairs for number in pair), *named]


def base_of(emission: Site) -> Corpus:
    """Return the corpus whose vocabulary an `Emission` site draws from."""
    return emission["fn"].measure.uniform.corpus
