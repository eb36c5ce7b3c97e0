"""Fitting the unigram model, and cutting and scoring utterances with it."""

import unicodedata
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
from scipy.special import log_softmax, logsumexp

from ppl_pos.corpus.dictionary import read_dictionary
from ppl_pos.corpus.reading import PathLike
from ppl_pos.errors import InputError
from ppl_pos.runtime.checks import checked_entry
from ppl_pos.runtime.console import announce, tracked
from ppl_pos.runtime.memory import release_memory
from ppl_pos.segmentation import templates
from ppl_pos.segmentation.forward_backward import LONGEST, best_ends
from ppl_pos.segmentation.lexicon import SegmentTrie
from ppl_pos.segmentation.objective import TABULATED, SegmentObjective
from ppl_pos.segmentation.program import STOP, unigram_segmenter
from ppl_pos.segmentation.templates import tabulate
from ppl_pos.segmentation.utterances import (
    Utterances,
    batches_of,
    check_text,
    check_weights,
    symbols_of,
    unspaced,
    word_spans,
)
from ppl_pos.tasks.choices import Features, choose, choose_kernel
from ppl_pos.tasks.fitted import Fitted, FittedMultinomial
from ppl_pos.tasks.lines import Lines, read_lines
from ppl_pos.tasks.training import Optimizable, TaskObjective, Training

_LONG_TEXT = 200_000  # characters, which take over ten seconds


class Segmenter(Fitted):
    """A model that splits unspaced text into words. It never sees the spaces in its input.

    Get one from `Segmenter.fit` or `Segmenter.load`.

    Examples:
        >>> from ppl_pos.segmentation import Segmenter
        >>> lines = ["the dog", "a dog", "the cat", "a cat", "dog", "cat"]
        >>> segmenter = Segmenter.fit(lines, features="none", sweeps=20, progress=False)
        >>> segmenter.segment(["thedog"])
        ['the dog']
    """

    _command = "segment"
    _built_in = staticmethod(templates.built_in)

    @staticmethod
    def _check_saved(settings: dict, known: dict) -> dict[str, int | None]:
        checked_entry(known, "classes", dict[str, str])
        return {"word": None, "stop": 2}

    @staticmethod
    def _kind_of_table(name: str, description: Any) -> Any:
        """Return a saved table's class. Older runs spell out every segment, and have no trie."""
        is_trie = name == "word" and isinstance(description, dict) and "alphabet" in description
        return SegmentTrie if is_trie else FittedMultinomial

    @classmethod
    def fit(
        cls,
        lines: Lines,
        *,
        features: Features = "default",
        classes: PathLike | Mapping[str, str] | None = None,
        kernel: str | None = None,
        kappa: float = 0.2,
        sweeps: int = 300,
        seed: int = 0,
        encoding: str | None = None,
        out: PathLike | None = None,
        overwrite: bool = False,
        progress: bool = True,
    ) -> "Segmenter":
        """Learn words from utterances, ignoring any spaces in them.

        Args:
            lines: A file or a list of lines, with one utterance on each.
            features: "default", "none" for the model without features, or a list of templates or
                their names. A template takes a possible word, as a string.
            classes: Each symbol's phonological class, or a file of lines such as `vowel: a e i`.
            kernel: The optimizer, "lbfgs" or "em". By default "lbfgs", or "em" without features.
            kappa: The strength of the penalty on the squared feature weights.
            sweeps: The largest number of iterations.
            seed: The seed of the random starting weights.
            encoding: The encoding of files that are not UTF-8 or UTF-16, such as "cp1252".
            out: A folder in which to save the result, and checkpoints on the way. If the fit is cut
                off, the same call goes on from them.
            overwrite: Whether to replace a run that is already in that folder.
            progress: Whether to show progress on standard error.

        Examples:
            >>> from ppl_pos.segmentation import Segmenter
            >>> lines = ["the dog", "a dog", "the cat", "a cat", "dog", "cat"]
            >>> segmenter = Segmenter.fit(lines, features="none", sweeps=20, progress=False)
            >>> segmenter.segment(["thecat"])
            ['the cat']
        """
        utterances = read_lines(lines, encoding)
        training = Training(sweeps, seed, out, overwrite, progress, _is_long(utterances))
        line = f"This fit needs about {check_text(utterances) / 1e9:.1f} GB of memory"
        announce(line, training.progress and _is_long(utterances))
        sizes = tracked(range(1, LONGEST + 1), "listing segments", training.progress)
        text = Utterances.of(utterances, sizes)
        if not text.segments:
            raise InputError(f"{utterances.name} has no utterances")
        known = {"classes": _classes(classes, set(text.segments.alphabet), encoding)}
        choices = choose(features, templates.built_in(known), kappa)
        kernel = choose_kernel(kernel, choices, "lbfgs")
        chosen = tracked(choices.templates, "applying templates", training.progress)
        objective = SegmentObjective(text, [tabulate(text, t) for t in chosen], choices.kappa)
        release_memory()
        check_weights(objective.size)
        with jax.enable_x64():
            named: Optimizable = objective
            plan = training.earlier_plan(utterances)
            if plan and not plan.identity.digests["program"].startswith(TABULATED):
                # Earlier versions traced the program, and their checkpoints know it by that.
                named = TaskObjective(partial(unigram_segmenter, text, choices), choices)
            training.identify(named, utterances, command=cls._command, kernel=kernel)
        point = training.optimize(objective, kernel, len(text.spans), objective.start)
        release_memory()
        stop = FittedMultinomial(STOP, log_softmax(point[:2]), {"": logsumexp(point[:2])}, None)
        tables = {"word": SegmentTrie.of(objective, point), "stop": stop}
        settings = choices.settings(kernel) | training.settings | {"seed": int(seed)}
        return training.finish(cls(settings, known, tables))

    def segment(self, lines: Lines, *, encoding: str | None = None) -> list[str]:
        """Return each line with spaces between its most probable words.

        Args:
            lines: A file or a list of lines, with one utterance on each.
            encoding: The encoding of files that are not UTF-8 or UTF-16, such as "cp1252".

        Examples:
            >>> from ppl_pos.segmentation import Segmenter
            >>> lines = ["the dog", "a dog", "the cat", "a cat", "dog", "cat"]
            >>> segmenter = Segmenter.fit(lines, features="none", sweeps=20, progress=False)
            >>> segmenter.segment(["thecatthedog"])
            ['the cat the dog']
        """
        return self._segment(read_lines(lines, encoding))

    def _segment(self, lines: list[str], progress: bool = False) -> list[str]:
        batches = tracked(batches_of(lines), "segmenting", progress and _is_long(lines))
        return [line for batch in batches for line in self._segment_batch(batch)]

    def _segment_batch(self, lines: Sequence[str]) -> list[str]:
        text, word = Utterances.of(lines), self._tables["word"]
        if not text.segments:
            return [""] * len(lines)
        scores = word.score(text if isinstance(word, SegmentTrie) else list(text.segments))
        logs = scores, self._tables["stop"].log_probs
        ends = iter(best_ends(text.lengths, logs, text.spans).tolist())
        spaced = ("".join(s + " " * next(ends) for s in unspaced(line)) for line in lines)
        return [line.rstrip(" ") for line in spaced]

    def evaluate(self, lines: Lines, *, encoding: str | None = None) -> dict[str, float]:
        """Segment lines, and return the `precision`, `recall` and `f1` of the words found.

        Args:
            lines: A file or a list of lines, with spaces between the correct words.
            encoding: The encoding of files that are not UTF-8 or UTF-16, such as "cp1252".

        Examples:
            >>> from ppl_pos.segmentation import Segmenter
            >>> lines = ["the dog", "a dog", "the cat", "a cat", "dog", "cat"]
            >>> segmenter = Segmenter.fit(lines, features="none", sweeps=20, progress=False)
            >>> segmenter.evaluate(["the dog", "the cat"])
            {'precision': 1.0, 'recall': 1.0, 'f1': 1.0}
        """
        gold = read_lines(lines, encoding)
        if not has_spaces(gold):
            raise InputError(f"{gold.name} has no spaces between words to score against")
        return token_scores(self.segment(gold), gold)


def has_spaces(lines: list[str]) -> bool:
    return any(len(line.split()) > 1 for line in lines)


def token_scores(found: list[str], gold: list[str]) -> dict[str, float]:
    """Return the precision, recall and F1 of words, each right if both of its ends are."""
    right = sum(len(word_spans(a) & word_spans(b)) for a, b in zip(found, gold, strict=True))
    guessed, real = (sum(len(line.split()) for line in lines) for lines in (found, gold))
    return {
        "precision": right / guessed,
        "recall": right / real,
        "f1": 2 * right / (guessed + real),
    }


def _is_long(lines: list[str]) -> bool:
    return sum(map(len, lines)) > _LONG_TEXT


def _classes(
    given: PathLike | Mapping[str, str] | None, alphabet: set[str], encoding: str | None
) -> dict[str, str]:
    """Return each symbol's phonological class, from a file, a mapping or the usual ones."""
    if given is None:
        return templates.usual_classes(alphabet)
    if not isinstance(given, Mapping):
        listed = read_dictionary(Path(given), encoding, lambda cell: len(symbols_of(cell)) == 1)
        if twice := [symbol for symbol, names in listed.items() if len(names) > 1]:
            raise InputError(f"{given} puts {twice[0]!r} in two classes")
        given = {symbol: names[0] for symbol, names in listed.items()}
    classes = {unicodedata.normalize("NFC", symbol): name.lower() for symbol, name in given.items()}
    if longer := [symbol for symbol in classes if len(symbols_of(symbol)) != 1]:
        raise InputError(f"{longer[0]!r} is not one symbol: put spaces between a class's symbols")
    if alphabet.isdisjoint(classes):
        raise InputError("no symbol of the classes is in the text")
    return classes
