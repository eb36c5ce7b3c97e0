"""Fitting the alignment models, and linking and scoring sentence pairs with them."""

import gc
import math
import warnings
from collections.abc import Container, Iterable
from functools import cached_property, partial
from itertools import chain
from os import PathLike as OsPathLike
from pathlib import Path
from typing import Any, Literal

import jax

from ppl_pos.alignment import templates
from ppl_pos.alignment.bitext import (
    Link,
    SentencePair,
    check_size,
    form_under,
    link_scores,
    read_gold,
    sentence_pairs,
)
from ppl_pos.alignment.decoding import Translations, check_decoding, givens_of, links_of
from ppl_pos.alignment.forward_backward import REACH
from ppl_pos.alignment.objective import AgreementObjective
from ppl_pos.alignment.pairs import DIRECTIONS, Sides, directions_of
from ppl_pos.alignment.program import word_aligner
from ppl_pos.alignment.screening import (
    USUAL_PAIRS,
    check_linking,
    check_screened,
    check_unscreened,
    is_large,
    likely_pairs,
    most_pairs,
)
from ppl_pos.corpus.reading import PathLike
from ppl_pos.errors import InputError
from ppl_pos.runs.export import unexportable
from ppl_pos.runs.folder import write_file
from ppl_pos.runtime.checks import Positive, checked_entry, require
from ppl_pos.runtime.console import announce, tracked
from ppl_pos.runtime.memory import release_memory
from ppl_pos.tasks.choices import Features, choose, choose_kernel
from ppl_pos.tasks.fitted import Fitted, FittedMultinomial, Solved
from ppl_pos.tasks.lines import Lines, NamedLines, read_lines
from ppl_pos.tasks.training import Training

_MODEL1_SWEEPS = 3  # of Model 1, before the HMM
_LONG_TEXT = 2_000_000  # characters; a shorter text is too quick to log its progress


class Aligner(Fitted):
    """A model that links the words of sentences to the words of their translations.

    Get one from `Aligner.fit` or `Aligner.load`.

    Examples:
        >>> from ppl_pos.alignment import Aligner
        >>> lines = ["the house ||| la casa", "the dog ||| el perro", "a house ||| una casa"]
        >>> aligner = Aligner.fit(lines, features="none", progress=False)
        >>> aligner.align(["the house ||| la casa"])
        [[(0, 0), (1, 1)]]
    """

    _command = "align"
    _built_in = staticmethod(templates.built_in)

    @staticmethod
    def _check_saved(settings: dict, known: dict) -> dict[str, int | None]:
        checked_entry(known, "dictionary", list[tuple[str, str]])
        sides = checked_entry(known, "frequencies", tuple[dict[str, Positive], dict[str, Positive]])
        require(all(sides), "a side has no words")
        checked_entry(settings, "screen", bool, False)
        checked_entry(settings, "case", Literal["lower", "keep"])
        jumps = (
            DIRECTIONS
            if checked_entry(settings, "model", Literal["hmm", "model1"]) == "hmm"
            else ()
        )
        return dict.fromkeys(DIRECTIONS) | {f"{name}_jump": 3 * (2 * REACH + 1) for name in jumps}

    @classmethod
    def fit(
        cls,
        lines: Lines,
        *,
        features: Features = "default",
        dictionary: PathLike | Iterable[tuple[str, str]] | None = None,
        model: str = "hmm",
        agreement: bool = True,
        case: str = "lower",
        kernel: str | None = None,
        kappa: float = 0.005,
        sweeps: int = 5,
        screen: bool | None = None,
        encoding: str | None = None,
        out: PathLike | None = None,
        overwrite: bool = False,
        progress: bool = True,
    ) -> "Aligner":
        """Learn from pairs of sentences which words translate each other.

        Args:
            lines: A file or a list of lines, each of the form `source ||| target`.
            features: "default", "none" for the model without features, or a list of templates or
                their names. A template takes a pair with the fields `given`, `word` and `reverse`.
            dictionary: Pairs of a source and a target word, or a file with one pair on each line.
            model: "model1" for IBM Model 1, or "hmm", which starts with three sweeps of Model 1.
            agreement: Whether to train the two directions to agree. This needs the "em" kernel.
            case: "lower" to make all words lower case, or "keep".
            kernel: The optimizer, "em" (the default) or "lbfgs".
            kappa: The strength of the penalty on the squared feature weights.
            sweeps: The largest number of iterations.
            screen: Whether to learn only the pairs of words that a rough aligner finds likely. By
                default the HMM with features does so, and any other model on a large text.
            encoding: The encoding of files that are not UTF-8 or UTF-16, such as "cp1252".
            out: A folder in which to save the result, and checkpoints on the way. If the fit is cut
                off, the same call goes on from them.
            overwrite: Whether to replace a run that is already in that folder.
            progress: Whether to show progress on standard error.

        Examples:
            >>> from ppl_pos.alignment import Aligner
            >>> lines = ["the house ||| la casa", "the dog ||| el perro", "a house ||| una casa"]
            >>> aligner = Aligner.fit(lines, features="none", progress=False)
            >>> aligner.align(["a house ||| una casa"])
            [[(0, 0), (1, 1)]]
        """
        if model not in ("hmm", "model1"):
            raise InputError(f"model must be hmm or model1, not {model!r}")
        text = read_lines(lines, encoding)
        check_size(text)
        training = Training(sweeps, 0, out, overwrite, progress, long := _is_long(text))
        sides = Sides.of(sentence_pairs(text, case, training.progress))
        del text
        if not sides.source.forms:
            raise InputError("no line has words on both sides of its |||")
        known: dict[str, Any] = {
            "dictionary": _entries(dictionary, encoding, case),
            "frequencies": sides.frequencies(),
        }
        choices = choose(features, templates.built_in(known), kappa)
        kernel = choose_kernel(kernel, choices, "em")
        if kernel == "lbfgs" and agreement:
            raise InputError("lbfgs cannot train the directions to agree: add --no-agreement")
        if dictionary is not None and "dictionary" not in choices.names():
            raise InputError("a dictionary has no effect without the feature of that name")
        _warn_if_swapped(known["dictionary"], *known["frequencies"])
        earlier = training.earlier_plan(sides.sentences())
        if screen is None:
            usual = (model == "hmm" and bool(choices.templates)) or is_large(sides)
            screen = earlier.begun.defaults.get("screen", usual) if earlier else usual
        screened = bool(screen)
        options = {"model": model, "agreement": bool(agreement), "case": case, "screen": screened}
        most, begun = most_pairs(sides), earlier.begun.settings if earlier else {}
        if begun.get("screen") and "pairs" not in begun:  # it goes on with the pairs that it has
            most = USUAL_PAIRS
        room = {"pairs": most} if screened and most > USUAL_PAIRS else {}
        if screened:
            needed = check_screened(sides, most, bool(choices.templates))
        else:
            needed = check_unscreened(sides, bool(choices.templates))
        announce(f"This fit needs about {needed / 1e9:.1f} GB of memory", progress and long)
        if screened:
            paired = likely_pairs(sides, known["dictionary"], most, training.progress)
        else:
            paired = sides.cooccurrences()
        release_memory()
        with jax.enable_x64():
            directions = directions_of(sides, paired, known["frequencies"])
            program = partial(word_aligner, directions, model == "hmm", choices, screened)
            objective = AgreementObjective(program, choices, directions, training.progress)
            training.identify(
                objective, sides.sentences(), command=cls._command, kernel=kernel, **options, **room
            )
            objective.agreement, objective.use_jumps, start = agreement, False, objective.origin
            size = len(sides.target.ids)
            if model == "hmm":
                start = training.optimize(objective, "em", size, lambda _: start, _MODEL1_SWEEPS)
                objective.use_jumps = True
            point = training.optimize(objective, kernel, size, lambda _: start)
            solved = objective.solve(point)
        del objective, program, directions, paired, sides
        if long:
            gc.collect()  # the objective refers to itself
            release_memory()
        tables = dict(_table_of(solved.pop(0)) for _ in range(len(solved)))
        settings = choices.settings(kernel) | training.settings | options
        return training.finish(cls(settings, known, tables))

    def align(
        self,
        lines: Lines,
        *,
        direction: str = "both",
        threshold: float | None = None,
        encoding: str | None = None,
    ) -> list[list[Link]]:
        """Return each line's links as pairs (source position, target position), counted from 0.

        Args:
            lines: A file or a list of lines, each of the form `source ||| target`.
            direction: "forward" links each target word to its likeliest source word, or to none,
                and "reverse" does the opposite. "both" averages the two probabilities of a link.
            threshold: The lowest average that makes a link under "both". By default 0.25.
            encoding: The encoding of files that are not UTF-8 or UTF-16, such as "cp1252".

        Examples:
            >>> from ppl_pos.alignment import Aligner
            >>> lines = ["the house ||| la casa", "the dog ||| el perro", "a house ||| una casa"]
            >>> aligner = Aligner.fit(lines, features="none", progress=False)
            >>> aligner.align(["a house ||| una casa"], direction="forward")
            [[(0, 0), (1, 1)]]
        """
        return self._align(read_lines(lines, encoding), direction, threshold)

    def _align(
        self, text: NamedLines, direction: str, threshold: float | None, progress: bool = False
    ) -> list[list[Link]]:
        threshold, progress = check_decoding(direction, threshold), progress and _is_long(text)
        release_memory()
        check_linking(sum(map(len, text)))
        has_words = list[bool]()

        def noted(pair: SentencePair) -> SentencePair:
            has_words.append(all(pair))
            return pair

        sides = Sides.of(map(noted, sentence_pairs(text, self.settings["case"], progress)))
        found = chain.from_iterable(
            [
                links_of(self._translations.posteriors(sides.part(part)[0]), direction, threshold)
                for part in tracked(sides.parts(), "linking", progress)
            ]
        )
        return [next(found) if linked else [] for linked in has_words]

    def evaluate(
        self,
        lines: Lines,
        gold: Lines,
        *,
        direction: str = "both",
        threshold: float | None = None,
        encoding: str | None = None,
    ) -> dict[str, float]:
        """Align lines, and return the `precision`, `recall` and `error_rate` of their links.

        Args:
            lines: A file or a list of lines, each of the form `source ||| target`.
            gold: A file or a list with the correct links of the first lines. `0-1` is a sure link,
                and `0?1` a possible one.
            direction: "forward" links each target word to its likeliest source word, or to none,
                and "reverse" does the opposite. "both" averages the two probabilities of a link.
            threshold: The lowest average that makes a link under "both". By default 0.25.
            encoding: The encoding of files that are not UTF-8 or UTF-16, such as "cp1252".

        Examples:
            >>> from ppl_pos.alignment import Aligner
            >>> lines = ["the house ||| la casa", "the dog ||| el perro", "a house ||| una casa"]
            >>> aligner = Aligner.fit(lines, features="none", progress=False)
            >>> aligner.evaluate(lines, gold=["0-0 1-1"])
            {'precision': 1.0, 'recall': 1.0, 'error_rate': 0.0}
        """
        text = read_lines(lines, encoding)
        links = read_gold(gold, encoding, text)
        return link_scores(
            self.align(text[: len(links)], direction=direction, threshold=threshold), links
        )

    def export(self, path: PathLike, *, direction: str = "forward") -> None:
        """Write the table of translations, with a word, a translation and its probability a line.

        Tabs part the columns, and each word's likeliest translation comes first. What its
        probabilities lack of 1 belongs to the pairs that were not learned.

        Args:
            path: The file to write.
            direction: "forward" translates source words, and "reverse" target words.

        Examples:
            >>> from pathlib import Path
            >>> from ppl_pos.alignment import Aligner
            >>> lines = ["the house ||| la casa", "the dog ||| el perro", "a house ||| una casa"]
            >>> Aligner.fit(lines, features="none", progress=False).export("table.tsv")
            >>> Path("table.tsv").read_text().split()[:2]
            ['a', 'una']
        """
        if direction not in DIRECTIONS:
            raise InputError(f"a table's direction must be forward or reverse, not {direction!r}")
        table = self._tables[direction]
        left_out = {"", *unexportable(chain(*self._known["frequencies"]))}  # "" is no word
        pairs = (outcome.split(" ") for outcome in table.outcomes)
        rows = sorted(
            (given, -log, word)
            for (given, word), log in zip(pairs, table.log_probs.tolist(), strict=True)
            if given not in left_out and word not in left_out
        )
        lines = (f"{given}\t{word}\t{math.exp(-cost):.6g}\n" for given, cost, word in rows)
        write_file(Path(path), "".join(lines))

    @cached_property
    def _translations(self) -> Translations:
        return Translations(self._tables, self._known, self.settings.get("screen", False))


def _is_long(text: NamedLines) -> bool:
    return sum(map(len, text)) > _LONG_TEXT


def _table_of(solved: Solved) -> tuple[str, FittedMultinomial]:
    """Return a fitted measure's name and the table that is saved for it."""
    contexts = None if solved.measure.groups is None else givens_of(solved.measure.outcomes)
    return solved.measure.site.removesuffix("_weights"), FittedMultinomial.of(solved, contexts)


def _entries(
    dictionary: PathLike | Iterable[tuple[str, str]] | None, encoding: str | None, case: str
) -> list[list[str]]:
    """Read the dictionary as pairs of a source and a target word."""
    if isinstance(dictionary, str | OsPathLike):
        lines = read_lines(dictionary, encoding)
        name, rows = lines.name, [line.replace("|||", " ").split() for line in lines]
    else:
        name, rows = "the dictionary", [list(entry) for entry in dictionary or ()]
    for number, row in enumerate(rows, start=1):
        if len(row) not in (0, 2):
            raise InputError(f"{name}, line {number}: expected a source word and a target word")
    return [list(map(form_under(case), row)) for row in rows if row]


def _warn_if_swapped(entries: list[list[str]], target: Container, source: Container) -> None:
    straight = sum(first in source and second in target for first, second in entries)
    swapped = sum(first in target and second in source for first, second in entries)
    if swapped > straight:
        warnings.warn(
            f"the text has both words of {straight:,} of the dictionary's pairs, but of "
            f"{swapped:,} if they are swapped: the source word must come first",
            stacklevel=3,
        )
