"""Checking the sites of a program's trace, and reading them into a `LatentStructure`."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.ngrams.counted import WeightedText
from ppl_pos.corpus.type_tags import has_one_tag_per_word
from ppl_pos.errors import UnsupportedProgramError
from ppl_pos.inference.collapsed.latent import (
    Column,
    Draws,
    LatentStructure,
    Layer,
    NoColumnError,
    part_of,
    parts_of,
    random_values,
    read_column,
)
from ppl_pos.inference.collapsed.structure import Level
from ppl_pos.inference.dependence import DependenceGraph, Node
from ppl_pos.inference.traces import Site, Trace, check_any_site, refused, sites_of_kind, underlying
from ppl_pos.measures.context import TAG, Context, Covariate, ranks
from ppl_pos.measures.declaring import known_covariate
from ppl_pos.measures.hierarchy import MixtureComponent
from ppl_pos.measures.token_sites import MarginalizedSite, TagsSite, WordsSite, WordTagsSite
from ppl_pos.runtime.arrays import as_table, count_each, is_counting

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
    if isinstance(underlying(site), MarginalizedSite):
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


_MOST_VALUES = np.iinfo(np.int16).max  # of a layer, whose entries are held in 16 bits
_LARGEST_ID = 2**24  # of a computed covariate, beyond which its values are numbered anew
_FEWEST_TRIALS = 4  # random values of the layers, to compare two covariates on
_COMPARED_DRAWS = 4096  # over all those trials, so that a short site gets more of them


class LatentReader:
    """Finds a program's layers and classes, and reads each collapsed site as `Draws`."""

    def __init__(
        self,
        sites: CollapsedSites,
        graph: DependenceGraph,
        forms: Mapping[str, Form],
        given: Corpus | None,
    ) -> None:
        """given: the corpus among the program's arguments."""
        self._sites, self._graph, self._forms, self._given = sites, graph, forms, given
        self._columns: dict[Node, Column] = {}
        self._source = self._source_of_classes()
        first = graph.sources(self._source[1]) or {self._source[0]}
        held = first.union(*map(graph.sources, sites.columns()))
        self._layers, start = dict[str, Layer](), 0
        for name in sorted(forms, key=lambda name: name not in first):
            if name in held and (count := forms[name].num_values):
                if count > _MOST_VALUES:
                    raise unsupported(
                        name, f"has {count:,} values, past the limit of {_MOST_VALUES:,}"
                    )
                self._layers[name] = Layer(name, forms[name].shape, count, start)
                start = self._layers[name].entries.stop

    def read(self, plain_sources: Collection[frozenset[str]]) -> LatentStructure:
        """Return the structure. plain_sources: the latent sites that each plain site depends on."""
        classes, sites = self._classes(), self._sites
        has_plain_sites = any(sources & self._layers.keys() for sources in plain_sources)
        if not sites.emissions and not has_plain_sites:
            fault = "the program has no Emission site, and no other that depends on the tags"
            raise UnsupportedProgramError(f"{fault}. {SUPPORTED}")
        draws = [self._draws(site) for site in sites.all]
        corpus = self._corpus(classes, draws, has_plain_sites)
        draws = [_with_lengths(site, draws, corpus) for site in draws]
        words = next((x for x in draws if x.emits(corpus) and classes.is_same(x.tags)), None)  # type: ignore[arg-type]
        # This is the order in which a `Structure` has them.
        draws.sort(key=lambda site: (not site.is_sequence, site is not words))
        layers, levels = tuple(self._layers.values()), self._levels()
        ordered = {x.identity: levels[x.identity] for site in draws for x in site.measure.hierarchy}
        latent = LatentStructure(corpus, layers, tuple(draws), tuple(ordered.values()), classes)
        for site_draws in draws:
            _check_hyper_groups(site_draws)
            _check_bases(site_draws, latent.layers)
        self._check_word_tags(latent, plain_sources)
        return latent

    def name_of_classes(self, latent: LatentStructure) -> str:
        """Return the name under which a draw has the class of each token."""
        classes, named = latent.classes, self._sites.named
        same = [
            site.site
            for site in latent.sites
            if site.is_sequence and site.outcomes.is_same(classes)
        ]
        if same:
            return "tags" if "tags" in same else same[0]
        if units_of(latent) is None:
            return (
                "tags"
                if not named or np.shape(named["value"]) == (classes.length,)
                else "token_tags"
            )
        return (
            latent.layers[0].name
            if is_counting(classes.first)
            else "token_tags"
            if named
            else "tags"
        )

    def _source_of_classes(self) -> tuple[str, Any]:
        """Return the name and value of the site named "tags", or else of the first that fits."""
        sites, graph, given = self._sites, self._graph, self._given
        over_tags = [*sites.sequences, *sites.word_tags]
        shapes = [(len(given.vocabulary),), given.words.shape] if given else []
        if (named := sites.named) and all(named is not emission for emission in sites.emissions):
            sources, shape = graph.sources(named["value"]), np.shape(named["value"])
            is_discrete = sources and all(self._forms[name].num_values for name in sources)
            sizes = [site["fn"].event_shape for site in (*sites.sequences, *sites.emissions)]
            if any(named is site for site in over_tags) or (
                is_discrete and shape in shapes + sizes
            ):
                over_tags = [named]
        if over_tags:
            site = next(
                (candidate for candidate in over_tags if graph.sources(candidate["value"])),
                over_tags[0],
            )
            if not graph.sources(site["value"]):
                raise unsupported(
                    site["name"],
                    "is given a value, so nothing is left to infer. To observe some of the tags, "
                    "add a factor that is -inf where a tag differs from its label",
                )
            return site["name"], site["value"]
        for site in (
            emission for emission in sites.emissions if graph.sources(emission["fn"].tags)
        ):
            name, *others = graph.sources(site["fn"].tags)
            is_one = (
                not others and self._forms[name].num_values and len(self._forms[name].shape) == 1
            )
            return (name, None) if is_one else (site["name"], site["fn"].tags)
        for name, form in self._forms.items():
            if form.num_values and form.shape in shapes:
                return name, None
        raise UnsupportedProgramError(
            "the program has no TagSequence site, no WordTags, and no Categorical with an entry "
            f"for each word or token. {SUPPORTED}"
        )

    def _classes(self) -> Column:
        """Return the class of each token. Their site can have an entry for each word or lemma."""
        (name, value), sites, given = self._source, self._sites, self._given
        column = self._column(
            name, "has tags", self._graph.inputs[name] if value is None else value
        )
        for site in (site for site in sites.word_tags if site["name"] == name):
            units = site["fn"].corpus.words
            is_of_types = given and len(units) == len(given.vocabulary)
            return self._shared(column.take(units[given.words] if given and is_of_types else units))
        if any(site["name"] == name for site in sites.sequences):
            return column
        users = [self._column(site["name"], "has tags", site["value"]) for site in sites.sequences]
        if not users and given and column.length in (len(given.words), len(given.vocabulary)):
            return (
                column
                if column.length == len(given.words)
                else self._shared(column.take(given.words))
            )
        users = users or [self._tags(site) for site in sites.emissions]
        layer, users = self._layers.get(name), [user for user in users if user.is_identity]
        if users := [user for user in users if layer and layer.has(user.first).all()]:
            return max(users, key=lambda user: user.length)
        is_of_types = given and column.length == len(given.vocabulary) != len(given.words)
        return column.take(given.words) if given and is_of_types else column

    def _column(self, site: str, subject: str, value: Any) -> Column:
        """Read one of a site's vectors as a column, or refuse it.

        subject: what the site does with the vector, to begin an error.
        """
        node = value if isinstance(value, Node) else self._graph.node(value)
        if len(node.shape if node else np.shape(value)) != 1:
            raise unsupported(site, f"{subject} in the shape {np.shape(value)}, and needs a vector")
        if not (node and node.sources):
            values = self._graph.value(value)
            if values.dtype.kind not in "iub" and not np.array_equal(values, values.round()):
                raise unsupported(site, f"{subject} that must be whole numbers")
            if values.min(initial=0) < 0 or values.max(initial=0) >= 2**31:
                distinct, rows = np.unique(values, return_inverse=True)
                return Column.known(rows)._replace(tables=distinct.astype(int)[:, None, None])
            return Column.known(values)
        if node not in self._columns:
            try:
                self._columns[node] = self._shared(read_column(self._graph, node, self._layers))
            except NoColumnError as error:
                raise unsupported(site, f"{subject} that {error}") from None
        return self._columns[node]

    def _shared(self, column: Column) -> Column:
        """Return the column without a second copy of an array that is as long as the text."""
        earlier = [earlier_column.first for earlier_column in self._columns.values()]
        for first in [self._given.words, *earlier] if self._given else earlier:
            if np.array_equal(first, column.first):
                return column._replace(first=first)
        return column

    def _tags(self, emission: Site) -> Column:
        tags = self._column(emission["name"], "has tags", emission["fn"].tags)
        if not 0 <= tags.tables.min() <= tags.tables.max() <= _MOST_VALUES:
            raise unsupported(emission["name"], f"needs tags from 0 to {_MOST_VALUES:,}")
        return tags

    def _draws(self, site: Site) -> Draws:
        name, distribution = site["name"], site["fn"]
        if any(site is emission for emission in self._sites.emissions):
            draws = self._emitted(site)
        else:
            tags, size = self._column(name, "has tags", site["value"]), distribution.event_shape[0]
            draws = Draws(name, distribution.measure, tags, num_tags=distribution.num_tags)
            if is_sequence := any(site is sequence for sequence in self._sites.sequences):
                draws = replace(draws, tags=tags, lengths=distribution.lengths, is_sequence=True)
                if distribution.lengths.min() < 1:
                    raise unsupported(name, "has a sentence without tokens")
            if tags.length != size:
                items = "tokens" if is_sequence else "words"
                raise unsupported(name, f"needs a tag for each of {size} {items}")
            if tags.tables.min() < 0 or tags.num_values > draws.num_tags:
                found = f"{tags.tables.min()} to {tags.tables.max()}"
                raise unsupported(
                    name, f"has {draws.num_tags} tags, but its values go from {found}"
                )
        computed = {
            covariate: self._covariate(name, covariate) for covariate in draws.measure.computed
        }
        for level in reversed(draws.measure.hierarchy):
            for covariate in level.covariates:
                if (count := draws.outcomes.length) != len(covariate.ids):
                    raise unsupported(
                        name,
                        f"has {count} observations, but a covariate has {len(covariate.ids)}, "
                        f"in measure '{level.name}'. Index it by token, as in values[corpus.words]",
                    )
        return replace(draws, covariates=computed)

    def _emitted(self, site: Site) -> Draws:
        name, tags = site["name"], self._tags(site)
        if isinstance(value := site["value"], Corpus):
            raise unsupported(name, "observes a Corpus: give it that corpus's `.words`")
        if tuple(np.shape(value)) != (tags.length,):
            raise unsupported(
                name,
                f"has {tags.length} tags, but observes an array of shape {tuple(np.shape(value))}. "
                "For a value at each token, give word_tags[corpus.words]; for one a word, take it "
                "from corpus.types",
            )
        outcomes = self._column(name, "observes values", value)
        if outcomes.tables.min() < 0 or outcomes.num_values > len(base_of(site).vocabulary):
            raise foreign_ids(name)
        return Draws(name, site["fn"].measure, outcomes, tags, tags.num_values)

    def _covariate(self, site: str, covariate: Covariate) -> Column:
        column = self._column(site, "has a covariate", covariate.ids)
        if column.is_known:
            return Column.known(known_covariate(column.tables[column.rows, 0, 0]).ids)
        if 0 <= column.tables.min() <= column.tables.max() < _LARGEST_ID:
            return column
        numbers = np.unique(column.tables, return_inverse=True)[1].reshape(column.tables.shape)
        return column._replace(tables=numbers.astype(np.int32))

    def _corpus(self, classes: Column, draws: list[Draws], has_plain_sites: bool) -> Corpus:
        """Return the text whose tokens have the classes, and whose word types `TypeGibbs` ties.

        A plain HMM that emits only another text, and functions of it, is a model of that text.
        """
        given, size, (name, _) = self._given, classes.length, self._source
        emitted = [site for site in draws if site.measure.over == "words"]
        at_tokens = [site for site in emitted if site.outcomes.is_known and site.count == size]
        bases = [(site.measure.uniform.corpus, site.outcomes.rows) for site in at_tokens]
        texts = [base for base, ids in bases if base and np.array_equal(ids, base.words)]
        text = next(
            (candidate for candidate in texts if not given or candidate._has_words_of(given)), None
        )
        lengths = [
            site.lengths for site in draws if site.is_sequence and site.outcomes.length == size
        ]
        is_hmm = lengths and name in self._forms and not has_plain_sites
        if not text and is_hmm and texts and len(texts) == len(emitted) and texts[0]._function:
            text = (
                texts[0]
                if all(has_one_tag_per_word(texts[0], candidate.words) for candidate in texts)
                else None
            )
        others = [given, *(site["fn"].corpus for site in self._sites.word_tags), *texts]
        text = text or next(
            (candidate for candidate in others if candidate and len(candidate.words) == size), None
        )
        for base, ids in bases[: not text and bool(lengths)]:  # it is part of a longer text
            text = base._derived(base.vocabulary, ids)  # type: ignore[union-attr]
        if not text:
            raise unsupported(name, "does not tag the tokens of the program's corpus")
        sentences = np.asarray([*lengths, text.lengths][0], np.int32)
        is_weighted = isinstance(given, WeightedText) and np.array_equal(sentences, given.lengths)
        if given and is_weighted and given._has_words_of(text):
            return given
        corpus = Corpus(text.vocabulary, text.words, sentences)
        return corpus._with(_new_words=text._new_words)  # so that either can decode generated words

    def _levels(self) -> dict[object, Level]:
        """Return the level of each measure, by its identity."""
        levels: dict[object, Level] = {}
        for site in self._sites.all:
            for level in site["fn"].measure.hierarchy:
                name = level.name
                while level.identity not in levels and name in (x.name for x in levels.values()):
                    name = f"{site['name']}.{name}"  # as under two scopes
                levels.setdefault(level.identity, Level.of(level)._replace(name=name))
        return levels

    def _check_word_tags(
        self, latent: LatentStructure, plain_sources: Collection[frozenset[str]]
    ) -> None:
        """Refuse `WordTags` that share a sequence's measure, or that are tied to nothing."""
        sequences = [site for site in latent.sites if site.is_sequence]
        of_sequences = {level.identity for site in sequences for level in site.measure.hierarchy}
        for site in self._sites.word_tags:
            name = site["name"]
            for level in site["fn"].measure.hierarchy:
                if level.identity in of_sequences:
                    fault = f"shares '{level.name}' with a sequence, which also draws the boundary"
                    raise unsupported(name, fault)
            if (
                sequences
                and name in self._layers
                and latent.layers[0].name == self._source[0] != name
            ):
                ties = [sources & self._layers.keys() for sources in plain_sources] + [
                    {layer.name for layer in latent.layers for c in site.columns if c.reads(layer)}
                    for site in latent.sites
                ]
                if not any(name in tie and len(tie) > 1 for tie in ties):
                    fault = f"is not tied to '{name}': give it obs={name}[corpus.words]"
                    raise unsupported(self._source[0], fault)


def units_of(latent: LatentStructure) -> np.ndarray | None:
    """Return the entry of each token, if the classes are the very values of one whole layer."""
    classes, layer = latent.classes, latent.layers[0]
    if not (classes.is_identity and latent.class_layers == [0] and len(layer.shape) == 1):
        return None
    return classes.first if count_each(classes.first, layer.size).all() else None


def foreign_ids(site: str) -> UnsupportedProgramError:
    return unsupported(site, "must observe ids from `.words` of its measure's own corpus")


def _with_lengths(draws: Draws, others: list[Draws], corpus: Corpus) -> Draws:
    """Give an emission the sentences in which its tags have their neighbours."""
    tags = [part for part in parts_of(draws.measure.hierarchy) if isinstance(part, Context)]
    if draws.is_sequence or not (apart := [part for part in tags if part.offset]):
        return draws
    assert draws.tags
    for other in others:
        if other.is_sequence and np.array_equal(other.outcomes.first, draws.tags.first):
            return replace(draws, lengths=other.lengths)
    if draws.count != len(corpus.words):
        raise unsupported(
            draws.site, f"is given {apart[0]}, so it must observe a value at each token"
        )
    return replace(draws, lengths=corpus.lengths)


def _check_hyper_groups(draws: Draws) -> None:
    """Refuse an array of hyperparameters that lacks an entry for some value of `per`."""
    for part in parts_of(draws.measure.hierarchy):
        if isinstance(part, Context):
            part.table(draws.num_tags)  # which refuses a map that is too short
    for measure in (level for level in draws.measure.hierarchy if level.per):
        assert measure.per
        if isinstance(per := part_of(measure, measure.per), Covariate):
            needed = max(per.size or draws.covariates[per].num_values, measure.num_hyper_groups)
            what = "value of its covariate"
        elif per.offset:
            needed = per.table(draws.num_tags)[-1] + 1
            what = f"value of {per}, with the boundary last"
        else:
            needed, what = (
                per.table(draws.num_tags)[-1],
                "tag" if per == TAG[0] else f"value of {per}",
            )
        if measure.num_hyper_groups != needed:
            raise UnsupportedProgramError(
                f"measure '{measure.name}' has {measure.num_hyper_groups} values of a "
                f"hyperparameter, but needs {needed}: one for each {what}"
            )


def _check_bases(draws: Draws, layers: tuple[Layer, ...]) -> None:
    """Refuse a measure whose contexts leave a computed covariate of its base open, by trials."""
    rng = np.random.default_rng(0)
    for measure in draws.measure.hierarchy if draws.covariates else ():
        given = parts_of([measure])
        below = [covariate for covariate in measure.computed if covariate not in given]
        if below and not isinstance(measure, MixtureComponent):
            trials = [
                random_values(layers, rng)
                for _ in range(max(_FEWEST_TRIALS, _COMPARED_DRAWS // draws.count))
            ]
            ours, theirs = (
                ranks(
                    [
                        np.concatenate([c.at(trial) for trial in trials])
                        for c in map(draws.column, parts)
                    ]
                )
                for parts in (given, below)
            )
            if as_table(theirs, ours) is None:
                raise UnsupportedProgramError(
                    f"measure '{measure.name}' must be given each covariate that its base is"
                )
