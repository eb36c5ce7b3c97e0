"""The base classes of the distributions over all tokens, which NumPyro and Pyro share."""

from collections.abc import Sequence
from functools import partial
from itertools import count
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import logsumexp

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.errors import UnsupportedProgramError
from ppl_pos.hmm.tables import Tables, all_stored
from ppl_pos.measures.context import TAG
from ppl_pos.measures.forward import draw_from_table, draw_tags, draw_word_tags, draw_words
from ppl_pos.measures.hierarchy import PitmanYor, require_random

_TURNS = count()  # puts the calls of sites that share a measure in order


class SampleCall(NamedTuple):
    """One call of a site's `sample`. Its arrays are the library's, or NumPy's on the host."""

    seed: Any
    hyperparameters: Any  # [hyper groups, 2] of the site's hierarchy
    computed: list  # the ids of its computed covariates
    tags: list  # of an Emission


class _Site:
    measure: PitmanYor
    _draw: Any

    def _calls_so_far(self, call: SampleCall) -> list[tuple["_Site", SampleCall]]:
        """Note a call, and return it after those of the sites that share a measure with this one.

        A measure is integrated out, so a later site can have the same one only by drawing again
        what the earlier ones drew.
        """
        notes = [level.identity.draws for level in self.measure.hierarchy]
        earlier = {id(pair): pair for noted in notes for pair in noted or ()}
        calls = [*sorted(earlier.values(), key=lambda pair: pair[0]), (next(_TURNS), self, call)]
        for _, site, _ in calls:
            for level in site.measure.hierarchy:
                if level.identity.draws is not None:
                    level.identity.draws = calls
        return [(site, call) for _, site, call in calls]


def draw_last(sites: Sequence[_Site], calls: Sequence[SampleCall], draws: int) -> list[ArrayLike]:
    """Return so many draws of the last site, each after one of all the others."""
    turns = []
    for site, (seed, hyperparameters, computed, tags) in zip(sites, calls, strict=True):
        ids = [np.asarray(values).astype(np.int64) for values in computed]
        measure, rng = (
            site.measure.with_values(hyperparameters, ids),
            np.random.default_rng(np.ravel(seed)),
        )
        turns.append(partial(site._draw, measure, rng, *(np.asarray(x, np.int64) for x in tags)))

    def once() -> ArrayLike:
        drawn: dict = {}
        return [turn(drawn=drawn) for turn in turns][-1]

    return [once() for _ in range(draws)]


class TagsSite(_Site):
    """The part of `TagSequence` that is the same under both libraries."""

    public_name: ClassVar[str] = "TagSequence"

    def _declare(self, transitions: PitmanYor, lengths: ArrayLike) -> tuple[int, ...]:
        """Check and keep the arguments, and return the event shape."""
        require_random(transitions, "tags", self.public_name)
        self.measure, self.lengths = transitions, np.asarray(lengths)
        self.num_tags = transitions.uniform.size - 1
        return (int(self.lengths.sum()),)

    def _draw(self, measure: PitmanYor, rng: np.random.Generator, drawn: dict) -> ArrayLike:
        """Draw the site's value on the host.

        measure: its own, with concrete values.
        drawn: the measures that the program has drawn so far.
        """
        return draw_tags(measure, rng, self.lengths, drawn)


class WordTagsSite(_Site):
    """The part of `WordTags` that is the same under both libraries."""

    public_name: ClassVar[str] = "WordTags"

    def _declare(self, prior: PitmanYor, corpus: Corpus) -> tuple[int, ...]:
        require_random(prior, "tags", self.public_name)
        if any(part.sequence == TAG.name for part in prior.given) or not isinstance(corpus, Corpus):
            raise UnsupportedProgramError(
                "WordTags takes a measure that is given no tag, and the Corpus whose words it "
                f"tags. It got '{prior.name}' given {list(prior.given)}, and a "
                f"{type(corpus).__name__}"
            )
        self.measure, self.corpus, self.num_tags = prior, corpus, prior.uniform.size - 1
        return (len(corpus.vocabulary),)

    def _draw(self, measure: PitmanYor, rng: np.random.Generator, drawn: dict) -> ArrayLike:
        return draw_word_tags(measure, rng, len(self.corpus.vocabulary), drawn)


class WordsSite(_Site):
    """The part of `Emission` that is the same under both libraries."""

    public_name: ClassVar[str] = "Emission"
    _lengths: NDArray | None = None  # of the sentences, unless they are those of the base's corpus

    def _declare(self, emissions: PitmanYor, tags: Any) -> tuple[int, ...]:
        require_random(emissions, "words", self.public_name)
        self.measure, self.tags = emissions, tags
        return tuple(map(int, np.shape(tags)[-1:]))

    def _draw(
        self, measure: PitmanYor, rng: np.random.Generator, tags: NDArray, drawn: dict
    ) -> ArrayLike:
        return draw_words(measure, rng, tags.ravel(), self._lengths, drawn)


CollapsedSite = TagsSite | WordTagsSite | WordsSite


class MarginalizedSite:
    """The part of `HiddenMarkov` that is the same under both libraries."""

    public_name: ClassVar[str] = "HiddenMarkov"

    def _declare(self, transitions: Any, emissions: Any, lengths: ArrayLike) -> tuple[int, ...]:
        self._transitions, self._emissions = transitions, emissions
        self._logs = (
            self._log_table("transitions", transitions),
            self._log_table("emissions", emissions),
        )
        self._lengths = np.asarray(lengths)
        self._allowed: NDArray[np.bool_] | None = None  # [word types, K] the taggings to sum over
        ngrams, words = (table.shape for table in self._logs)
        if len(words) != 2 or len(ngrams) < 2 or set(ngrams) != {words[0] + 1}:
            raise UnsupportedProgramError(
                "HiddenMarkov takes transitions of shape [K + 1, K + 1], or with more such axes, "
                f"and emissions of shape [K, word types], not {list(ngrams)} and {list(words)}"
            )
        return (int(self._lengths.sum()),)

    def _log_table(self, name: str, measure: Any) -> Any:
        raise NotImplementedError

    def _draw(self, tables: Tables, rng: np.random.Generator, out: NDArray) -> None:
        """Fill `out` with [..., tokens] word ids that are drawn from the tables."""
        emissions = tables.normalized().emissions.toarray()
        for words in out.reshape(-1, out.shape[-1]):
            tags = draw_from_table(tables.transitions, rng, self._lengths)
            for tag in np.unique(tags):
                count = np.sum(tags == tag)
                words[tags == tag] = rng.choice(len(emissions), count, p=emissions[:, tag])


def tables_of(log_transitions: NDArray, log_emissions: NDArray, allowed: NDArray | None) -> Tables:
    """Turn log tables into `Tables` of float64, with every tag stored for every word."""
    emissions = np.exp(log_emissions.T, dtype=np.float64, order="C")
    emissions = emissions if allowed is None else emissions * allowed
    return Tables(np.exp(log_transitions, dtype=np.float64), all_stored(emissions))


def require_normalized(name: str, log_table: ArrayLike) -> None:
    with np.errstate(all="ignore"):
        totals = np.exp(logsumexp(np.asarray(log_table, np.float64), axis=-1))
    if np.any(abs(totals - 1) > 1e-3):
        raise UnsupportedProgramError(
            f"HiddenMarkov takes the {name} as log probabilities that sum to 1 along the last "
            f"axis, but one row sums to {totals.flat[np.nanargmax(abs(totals - 1))]:g}"
        )


def not_a_table(name: str, measure: object) -> UnsupportedProgramError:
    return UnsupportedProgramError(
        f"HiddenMarkov takes {name} from log_linear, or an array of log probabilities, not a "
        f"{type(measure).__name__}"
    )
