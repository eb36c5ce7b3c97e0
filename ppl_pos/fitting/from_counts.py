"""Reading a sampler's program on n-gram counts, and refusing what counts cannot give it."""

import warnings

import numpy as np

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.ngrams.counted import Counted, WeightedText
from ppl_pos.corpus.ngrams.rebuilding import rebuilt_text
from ppl_pos.errors import InputError, UnsupportedProgramError
from ppl_pos.fitting.from_run import StartFromRun
from ppl_pos.inference.collapsed.programs.bound_program import BoundProgram
from ppl_pos.measures.context import TAG
from ppl_pos.runs.spec import FitSpec
from ppl_pos.runtime.memory import check_memory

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
