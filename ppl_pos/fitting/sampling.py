"""Fitting a program of random measures with a collapsed sampler, to a text or to n-gram counts."""

import math
import warnings
from contextlib import closing, nullcontext

import numpy as np

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.ngrams.counted import Counted, WeightedText
from ppl_pos.corpus.ngrams.rebuilding import rebuilt_text
from ppl_pos.errors import InputError, UnsupportedProgramError
from ppl_pos.fitting.chain import ChainRunner
from ppl_pos.fitting.checkpoint import Schedule
from ppl_pos.fitting.driver import Driver
from ppl_pos.fitting.pooling import pool
from ppl_pos.fitting.resolving import StartFromRun
from ppl_pos.inference.collapsed.dense.compiling import compiling_ahead
from ppl_pos.inference.collapsed.dense.numbering import MAX_DISHES
from ppl_pos.inference.collapsed.programs.bound_program import BoundProgram
from ppl_pos.inference.collapsed.structure import Observation
from ppl_pos.measures.context import TAG
from ppl_pos.runs.legacy import LATENT
from ppl_pos.runs.run import Run
from ppl_pos.runs.spec import FitSpec
from ppl_pos.runtime.memory import check_memory, release_memory

_BYTES_A_DISH = 60  # in a chain: its counts, its cells in the mirror, and bins; once more shared
_HASHED_COST = 2  # in such dishes, of a draw at one level of the hashed sampler
_BYTES_A_TYPE, _BYTES_AN_NGRAM = 700, 250  # shared by the chains


class Sampling:
    """Fits a program by sampling its tags. `Estimating` has the same methods."""

    def __init__(self, corpus: Corpus, spec: FitSpec) -> None:
        """Read the program, and refuse one that tags another text or has other tags than asked."""
        self.corpus, self.spec, self._counted_share = corpus, spec, 1.0
        if isinstance(corpus, Counted):
            self._program, trigrams = bind_to_counts(spec, corpus), corpus.orders[2:3]
            corpus = self._program.args[0]
            self._counted_share = sum(x.values.sum() for x in trigrams) / corpus.frequencies.sum()
        else:
            check_size(corpus)
            self._program = spec.bind(corpus)
        self._structure = structure = self._program.structure
        if not structure.corpus._has_words_of(corpus):
            raise UnsupportedProgramError(
                "fit needs a program that emits the words of its corpus, or gives them WordTags. "
                "If several sites share out the text, join their tags as deterministic('tags', ...)"
            )
        if structure.num_tags != spec.num_tags:
            raise UnsupportedProgramError(
                f"the program has {structure.num_tags} tags, but was asked for {spec.num_tags}. "
                f"They come from '{self._program.tags_site}'; a site named 'tags' has priority"
            )
        if spec.kernel in ("token", "type-then-token") and structure.ties_each_word:
            warnings.warn(
                f"{spec.model} gives each word one tag, even under that --kernel",
                stacklevel=4,
            )

    def memory(self, chains: int) -> float:
        """Estimate the bytes for so many chains at once."""
        structure, num_tags = self._structure, self.spec.num_tags
        types, tokens = len(structure.corpus.vocabulary), len(structure.corpus.words)
        by_word = self.spec.method.one_tag_per_word or structure.ties is not None
        if (num_tags + 1) ** 2 > MAX_DISHES:  # a run tags with a table of them
            raise InputError(
                f"{num_tags} tags are too many for a sampler: use at most "
                f"{math.isqrt(MAX_DISHES) - 1}, or --model exchange"
            )
        dishes = sum(
            _count_dishes(site, num_tags, by_word and site is structure.words)
            for site in structure.observations
        ) + sum((num_tags + 1) ** (len(level.given) + 1) for level in structure.transitions[:1])
        if structure.left_out or not structure.is_plain or dishes > MAX_DISHES:
            sites = self._program.latent.sites
            dishes = _HASHED_COST * sum(site.count * len(site.measure.chain) for site in sites)
        bytes_a_tag = 2 + 16 * bool(self._program.tabulated)  # the tally, and copies of the table
        each_chain = bytes_a_tag * num_tags * (types if by_word else tokens) + 10 * tokens
        shared = (BYTES_A_TOKEN if by_word else 130) * tokens + _BYTES_A_TYPE * types
        if isinstance(structure.corpus, WeightedText):
            shared += _BYTES_AN_NGRAM * self.corpus._num_ngrams
        return _BYTES_A_DISH * dishes * (1 + chains) + each_chain * chains + shared

    def describe(self) -> str:
        """Say which posterior is sampled."""
        if self.spec.code.kernel:
            posterior = f"with the kernel {self.spec.kernel}"
        elif self.spec.method.one_tag_per_word and not self._structure.ties_each_word:
            posterior = "one tag for each word"
            if self.corpus._has_context:
                posterior += " (under --kernel token, a word can have several)"
        elif self._structure.ties is not None:
            posterior = f"one tag for each entry of '{self._program.held[0]}'"
        else:
            posterior = "a tag for each token"
        line = f"Sampling {posterior}. {self._program.describe()}"
        seen, tokens = (
            corpus.frequencies.sum() for corpus in (self._structure.corpus, self.corpus)
        )
        if seen < tokens:
            line += f" Bigrams were pruned, so it sees only {100 * seen // tokens}% of the tokens."
        if self._counted_share < 1 and any(len(t.given) > 1 for t in self._structure.transitions):
            share = math.floor(100 * self._counted_share)
            line += f" The counts hold {share}% of the trigrams; the rest are drawn from bigrams."
        return line

    def fingerprint(self) -> tuple[str, list[float]]:
        """Return a digest of the program's measures, and its densities at one point."""
        kind = LATENT * bool(self._structure.left_out)
        return f"{kind}{self._program.fingerprint()}", self._program.probe()

    def run(self, schedule: Schedule, driver: Driver) -> Run:
        runner = ChainRunner(self._program, self.spec, schedule)
        with nullcontext() if driver.cluster else compiling_ahead():
            ends = driver.run(runner.run, schedule.chains, schedule.sweeps, "log joint")
        release_memory()
        with closing(runner):  # only now, since pooling uses the kernel's layout once more
            return pool(self.spec, self._program, self.corpus, ends)


def _count_dishes(site: Observation, num_tags: int, moving: bool) -> int:
    """Estimate the dishes of a site's first level and of its spelling.

    moving: whether a word's tokens move together, so that it has a dish under one tag only.
    """
    tags = 1 if moving or TAG[0] not in site.levels[0].given else num_tags
    dishes = min(site.num_events, site.num_values) * tags
    if site.spelling:
        text = "".join(site.spelling.vocabulary)
        letters, symbols = len(text) + site.num_values, len(set(text)) + 1
        dishes += num_tags * sum(
            min(letters, symbols ** len(c.given)) for c in site.spelling.levels
        )
    return dishes


BYTES_A_TOKEN = 30  # that the chains of a type-level sampler share
_MOST_TOKENS = 10**9  # of a text, whose positions and counts have 32 bits
_MOST_COUNTED = 10**11  # tokens of counts, since the tallies of table sizes grow with their root


def bind_to_counts(spec: FitSpec, counted: Counted) -> BoundProgram:
    """Read the program on a `WeightedText`, or if the fit needs tokens, on a rebuilt text."""
    if (tokens := counted.frequencies.sum(dtype=float)) > _MOST_COUNTED:
        raise _past_the_limit(tokens, _MOST_COUNTED)
    if not (cause := _needs_tokens(spec)):
        program = _checked(spec, spec.bind(WeightedText.of(counted)))
        with warnings.catch_warnings(action="ignore"):  # the first reading has given them
            if _are_alike(program, spec.bind(WeightedText.of(counted, shuffled=True))):
                return program
        cause = "its program depends on more of a text than its n-grams"
    check_size(counted, f"{spec.model} is fitted to a text with these counts, since {cause}. But ")
    program = _checked(spec, spec.bind(rebuilt_text(counted)))
    if program.reading:
        raise UnsupportedProgramError(
            f"{spec.model} needs a text and not n-grams, since the plain site "
            f"'{min(program.reading)}' depends on the tags, and {cause}. From n-grams, such a site "
            "can have a term for each word type. Use corpus.frequencies, and not corpus.words, to "
            "weight it or to count tokens"
        )
    return program


def check_size(corpus: Corpus, preface: str = "") -> None:
    """Refuse a text that a sampler cannot hold. Counts are checked before one is made of them."""
    if (tokens := int(corpus.frequencies.sum()) + corpus._num_sentences) > _MOST_TOKENS:
        raise _past_the_limit(tokens, _MOST_TOKENS, preface)
    check_memory(BYTES_A_TOKEN * tokens)


def _past_the_limit(tokens: float, limit: int, preface: str = "") -> InputError:
    return InputError(
        f"{preface}{tokens:,.0f} tokens are past a sampler's limit of {limit:,}: use --model "
        "exchange or brown, which need only the counts of bigrams"
    )


def _needs_tokens(spec: FitSpec) -> str:
    """Say why a fit needs a text, if that is plain before its program is read."""
    if spec.approximate:
        return "the approximate sampler takes one token at a time"
    if spec.code.init and not isinstance(spec.code.init, StartFromRun):
        return "its initializer takes a text"
    return "" if spec.weighs_counts else "it was begun on one"


def _checked(spec: FitSpec, program: BoundProgram) -> BoundProgram:
    if part := _beyond_counts(program):
        raise UnsupportedProgramError(f"{spec.model} needs a text and not n-grams, since {part}")
    return program


def _beyond_counts(program: BoundProgram) -> str:
    """Name a part of a program that a run from trigram counts could not honour, if it has one."""
    structure = program.structure
    if structure.left_out:
        return f"site '{structure.left_out[-1]}' is no part of a plain hidden Markov model"
    if (
        structure.transitions
        and min(x.offset for x in (*structure.transitions[0].given, TAG[0])) < -2
    ):
        return f"measure '{structure.transitions[0].name}' is given more than the last two tags"
    if structure.ties is not None and not structure.ties_each_word:
        return f"site '{program.held[0]}' can give a word several tags"
    for site in structure.observations:
        if site.has_further_contexts:
            return f"site '{site.site}' is given more than TAG[0]"
        if site is not structure.words and not site.function:
            return f"the values of site '{site.site}' do not come from corpus.map"
    return ""


def _are_alike(first: BoundProgram, second: BoundProgram) -> bool:
    """Tell whether a program is the same model of the counts on two texts that stand for them."""
    programs = (first, second)
    if any(program.structure.corpus is not program.args[0] for program in programs):
        return False
    if first.structure.levels != second.structure.levels or first.shapes != second.shapes:
        return False
    ours, theirs = (np.array(program.probe()) for program in programs)
    if not (ours.shape == theirs.shape and np.allclose(ours, theirs, 1e-5, 1e-5, equal_nan=True)):
        return False
    return all(map(np.array_equal, *map(_observed, programs)))


def _observed(program: BoundProgram) -> list[np.ndarray]:
    """List each site's events as sorted columns of a unit or word, a value and a count."""
    structure, result = program.structure, []
    units = structure.corpus.words if structure.ties is None else structure.ties
    for site in map(structure.counted, structure.observations):
        values = np.zeros(site.num_events, int) if site.values is None else site.values
        events = np.stack([units[site.tokens], values, site.weights])
        result.append(events[:, np.lexsort(events)])
    return [units[structure.first_of_word], *result]
