"""Fitting the unigram model, and cutting and scoring utterances with it."""

import unicodedata
from collections.abc import Mapping
from functools import partial
from pathlib import Path

from ppl_pos.corpus.dictionary import read_dictionary
from ppl_pos.corpus.reading import PathLike
from ppl_pos.errors import InputError
from ppl_pos.segmentation import templates
from ppl_pos.segmentation.program import unigram_segmenter
from ppl_pos.segmentation.segments import best_ends
from ppl_pos.segmentation.utterances import Utterances, symbols_of, unspaced, word_spans
from ppl_pos.tasks.choices import Features, choose, choose_kernel
from ppl_pos.tasks.fitted import Fitted
from ppl_pos.tasks.lines import Lines, read_lines
from ppl_pos.tasks.multinomial import FittedMultinomial
from ppl_pos.tasks.optimizing import TaskObjective, monitoring


class Segmenter(Fitted):
    """The result of `Segmenter.fit` or `Segmenter.load`. No method shows the model a space."""

    _command = "segment"
    _built_in = staticmethod(templates.built_in)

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
        progress: bool = True,
    ) -> "Segmenter":
        """Learn words from one utterance a line.

        Args:
            features: templates of a segment, which is a string; "none" gives the basic model.
            classes: each symbol's phonological class, or a file of lines `CLASS: a b c`.
            kernel: "lbfgs", or "em", which the basic model has by default.
            kappa: of the penalty kappa |weights|^2.
        """
        utterances = read_lines(lines, encoding)
        text = Utterances.of(utterances)
        if not text.segments:
            raise InputError(f"{utterances.name} has no utterances")
        alphabet = {text.segments[index] for index in set(text.spans[:, 0].tolist())}
        known = {"classes": _classes(classes, alphabet, encoding)}
        choices = choose(features, templates.built_in(known), kappa)
        kernel = choose_kernel(kernel, choices, "lbfgs")
        with monitoring(sweeps, seed, len(text.spans), progress) as monitor:
            # Unscaled, EM learns the shapes of words first, and not the chance segments.
            objective = TaskObjective(
                partial(unigram_segmenter, text, choices), choices, scaled=False
            )
            word, stop = objective.measures(
                objective.optimize(kernel, monitor, objective.start(monitor))
            )
            tables = {"word": FittedMultinomial.of(word), "stop": FittedMultinomial.of(stop)}
        return cls(choices.settings(kernel, monitor) | {"seed": int(seed)}, known, tables)

    def segment(self, lines: Lines, *, encoding: str | None = None) -> list[str]:
        """Each line with a space between its most probable words."""
        utterances = read_lines(lines, encoding)
        text = Utterances.of(utterances)
        if not text.segments:
            return [""] * len(utterances)
        logs = (self._tables["word"].score(text.segments), self._tables["stop"].log_probs)
        ends = iter(best_ends(text.lengths, logs, text.spans).tolist())
        spaced = ("".join(s + " " * next(ends) for s in unspaced(line)) for line in utterances)
        return [line.rstrip(" ") for line in spaced]

    def evaluate(self, lines: Lines, *, encoding: str | None = None) -> dict[str, float]:
        """The `precision`, `recall` and `f1` of word tokens, against the spaces in the lines."""
        gold = read_lines(lines, encoding)
        if not has_spaces(gold):
            raise InputError(f"{gold.name} has no spaces between words to score against")
        return token_scores(self.segment(gold), gold)


def has_spaces(lines: list[str]) -> bool:
    return any(len(line.split()) > 1 for line in lines)


def token_scores(found: list[str], gold: list[str]) -> dict[str, float]:
    ours, theirs = list(map(word_spans, found)), list(map(word_spans, gold))
    right = sum(len(a & b) for a, b in zip(ours, theirs, strict=True))
    guessed, real = sum(map(len, ours)), sum(map(len, theirs))
    return {
        "precision": right / guessed,
        "recall": right / real,
        "f1": 2 * right / (guessed + real),
    }


def _classes(
    given: PathLike | Mapping[str, str] | None, alphabet: set[str], encoding: str | None
) -> dict[str, str]:
    if given is None:
        return templates.usual_classes(alphabet)
    if not isinstance(given, Mapping):
        listed = read_dictionary(Path(given), encoding)
        if twice := [symbol for symbol, names in listed.items() if len(names) > 1]:
            raise InputError(f"{given} puts {twice[0]!r} in two classes")
        given = {symbol: names[0] for symbol, names in listed.items()}
    classes = {unicodedata.normalize("NFC", symbol): name.lower() for symbol, name in given.items()}
    if longer := [symbol for symbol in classes if len(symbols_of(symbol)) != 1]:
        raise InputError(f"{longer[0]!r} is not one symbol: put spaces between a class's symbols")
    if alphabet.isdisjoint(classes):
        raise InputError("no symbol of the classes is in the text")
    return classes
