"""Fitting the dependency model with valence, and parsing and scoring with it."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from functools import partial
from itertools import chain, islice
from typing import Any

import jax
import numpy as np

from ppl_pos.corpus.document import Document
from ppl_pos.corpus.formats.conllu import with_classes, with_comments
from ppl_pos.corpus.reading import PathLike, Source
from ppl_pos.errors import InputError
from ppl_pos.grammar import templates
from ppl_pos.grammar.program import all_choices, contexts_of, valence_grammar
from ppl_pos.grammar.sentences import (
    LONGEST,
    Sentence,
    as_run,
    column_of,
    digest_of,
    encode,
    gold_heads,
    read_for,
    tagged_sentences,
    with_heads,
    with_learned_upos,
    with_punctuation,
)
from ppl_pos.grammar.trees import FLAT, best_heads, harmonic_counts
from ppl_pos.grammar.universal import CONTENT, FUNCTION, Language
from ppl_pos.runs.run import Run
from ppl_pos.runtime.checks import checked_entry
from ppl_pos.tasks.choices import Features, choose, choose_kernel
from ppl_pos.tasks.fitted import Fitted, FittedMultinomial
from ppl_pos.tasks.training import TaskObjective, Training

SHORT, _SHORT_WITH_PRIOR = 10, 15  # words in a training sentence, at most, by default

_KAPPA = 10.0
_PRIORS = ("universal", "none")

_NO_FEATURES = "kappa has no effect: with the universal prior, name any features to use"
_NO_UPOS = (
    "no tag is known as a noun or a verb, so the prior judges all by their statistics. Write UPOS "
    "tags in capitals, or give --nouns and --verbs"
)
_MANY_UNSEEN = 0.2  # the share of words with unseen tags, above which parsing warns
_NO_KINDS = (
    "no tag is known as a noun or a verb, so the basic model is fitted. For features, name some "
    "classes NOUN and VERB in classes.tsv, or give --nouns and --verbs"
)


class Parser(Fitted):
    r"""A dependency grammar over tags, learned without seeing any trees.

    Get one from `Parser.fit` or `Parser.load`. A parser that was fitted on the `classes` of a run
    needs that run again for every text.

    Examples:
        >>> from pathlib import Path
        >>> from ppl_pos.grammar import Parser
        >>> _ = Path("tagged.txt").write_text("dogs/NNS chase/VBP cats/NNS\nrun/VBP\n")
        >>> parser = Parser.fit("tagged.txt", features="none", sweeps=5, progress=False)
        >>> [row.split()[6] for row in parser.parse("tagged.txt").splitlines()[2:5]]  # heads
        ['2', '0', '2']
    """

    _command = "parse"
    _built_in = staticmethod(templates.built_in)

    @staticmethod
    def _check_saved(settings: dict, known: dict) -> dict[str, int | None]:
        checked_entry(settings, "tags", str)
        for kind in ("nouns", "verbs"):
            _pattern(checked_entry(settings, kind, str))
        if checked_entry(settings, "prior", str, "none") != "none" or known:
            Language.read(known)
        return dict.fromkeys(all_choices([]))

    @classmethod
    def fit(
        cls,
        text: Source,
        *,
        features: Features = "default",
        classes: Run | PathLike | None = None,
        column: str | None = None,
        nouns: str = templates.NOUNS,
        verbs: str = templates.VERBS,
        prior: str | None = None,
        max_length: int | None = None,
        kernel: str | None = None,
        kappa: float = _KAPPA,
        sweeps: int = 100,
        seed: int = 0,
        encoding: str | None = None,
        format: str | None = None,
        out: PathLike | None = None,
        overwrite: bool = False,
        progress: bool = True,
    ) -> "Parser":
        r"""Learn a grammar over tags.

        Args:
            text: The training text, given as to `ppl_pos.fit`.
            features: "default", "none" for the model without features, or a list of templates or
                their names. A template takes a choice with the fields `head`, `side`, `adjacent`
                and `outcome`. Under the universal prior, the default is "none".
            classes: A run, or its folder, whose classes are used in place of the text's own tags.
                If it has learned or guessed UPOS tags, those are used.
            column: The column of tags to use. By default "upos" if it has those of Universal
                Dependencies, and else "xpos" if it is filled.
            nouns: A regular expression for the tags, or the class names, of nouns.
            verbs: A regular expression for the tags, or the class names, of verbs.
            prior: "universal" to prefer trees like those of Universal Dependencies, or "none". By
                default "universal", except with the tags in "xpos".
            max_length: The most words that a training sentence may have, not counting punctuation.
                By default 15, or 10 without a prior.
            kernel: The optimizer, "lbfgs" or "em". By default "lbfgs", or "em" without features.
            kappa: The strength of the penalty on the squared feature weights.
            sweeps: The largest number of iterations.
            seed: The seed of the random starting weights.
            encoding: The encoding of files that are not UTF-8 or UTF-16, such as "cp1252".
            format: The format of files, as in `ppl_pos.fit`. By default it is detected.
            out: A folder in which to save the result, and checkpoints on the way. If the fit is cut
                off, the same call goes on from them.
            overwrite: Whether to replace a run that is already in that folder.
            progress: Whether to show progress on standard error.

        Examples:
            >>> from pathlib import Path
            >>> from ppl_pos.grammar import Parser
            >>> _ = Path("tagged.txt").write_text("dogs/NNS chase/VBP cats/NNS\nrun/VBP\n")
            >>> parser = Parser.fit("tagged.txt", features="none", sweeps=5, progress=False)
            >>> parser.settings["tags"], parser.settings["kernel"]
            ('xpos', 'em')
        """
        training = Training(sweeps, seed, out, overwrite, progress)
        document = read_for(run := as_run(classes), text, encoding, format)
        if run and column:
            raise InputError("a parser reads either a column of tags or the classes of a run")
        if run:
            document, run = with_learned_upos(document, run)
            column = "upos"
        if not run and not document.gold:
            raise InputError("the text has no tags: give the --classes of a fitted run")
        source = digest_of(run) if run else column_of(document, column)
        known: dict[str, Any] = {"tags": source, "nouns": _pattern(nouns), "verbs": _pattern(verbs)}
        sentences, _ = tagged_sentences(document, run, source)
        if (prior := prior or ("none" if source == "xpos" else "universal")) not in _PRIORS:
            raise InputError(f"prior must be {' or '.join(_PRIORS)}, not {prior!r}")
        if max_length is None:
            max_length = SHORT if prior == "none" else _SHORT_WITH_PRIOR
        names, tags, lengths = encode([s for s in sentences if len(s.tags) <= max_length])
        if not names:
            raise InputError(
                f"the text has no sentence of 1 to {max_length} words: see --max-length"
            )
        if features == "default" and prior == "universal":
            features = "none"  # its rules say what the features would, and better
            if kappa != _KAPPA:
                warnings.warn(_NO_FEATURES, stacklevel=2)
        elif features == "default" and not templates.has_nouns_or_verbs(names, known):
            warnings.warn(_NO_KINDS, stacklevel=2)
            features = "none"  # the others would make all tags alike, and every tree a chain
        language = Language.of(document, sentences, known) if prior == "universal" else None
        if language and not run and set(language.kinds.values()) <= {FUNCTION, CONTENT}:
            warnings.warn(_NO_UPOS, stacklevel=2)
        choices = choose(features, templates.built_in(known), kappa)
        kernel, outcomes = choose_kernel(kernel, choices, "lbfgs"), all_choices(names)
        with jax.enable_x64():
            weights = language.prior(names, known) if language else FLAT
            program = partial(valence_grammar, outcomes, tags, lengths, choices, weights)
            objective = TaskObjective(program, choices)
            data = [names, tags, lengths, *(language or ())]
            training.identify(objective, data, command=cls._command, kernel=kernel)
            # A prior is a start in itself.
            harmonic = None if language else harmonic_counts(tags, lengths, len(names))
            start = partial(objective.start, counts=harmonic)
            measures = objective.solve(training.optimize(objective, kernel, len(tags), start))
            tables = {
                name: FittedMultinomial.of(measure, contexts_of(table))
                for (name, table), measure in zip(outcomes.items(), measures, strict=True)
            }
        options = {"prior": prior, "max_length": int(max_length), "seed": int(seed)}
        settings = choices.settings(kernel) | training.settings | options | known
        return training.finish(cls(settings, language._asdict() if language else {}, tables))

    def parse(
        self,
        text: Source,
        *,
        classes: Run | PathLike | None = None,
        encoding: str | None = None,
        format: str | None = None,
    ) -> str:
        r"""Return a text as CoNLL-U, with the most probable tree of each sentence.

        Args:
            text: The text to parse, given as to `ppl_pos.fit`.
            classes: The run, or its folder, whose classes the parser was fitted on, if any.
            encoding: The encoding of files that are not UTF-8 or UTF-16, such as "cp1252".
            format: The format of files, as in `ppl_pos.fit`. By default it is detected.

        Examples:
            >>> from pathlib import Path
            >>> from ppl_pos.grammar import Parser
            >>> _ = Path("tagged.txt").write_text("dogs/NNS chase/VBP cats/NNS\nrun/VBP\n")
            >>> parser = Parser.fit("tagged.txt", features="none", sweeps=5, progress=False)
            >>> parser.parse("tagged.txt").splitlines()[3].split()
            ['2', 'chase', '_', '_', 'VBP', '_', '0', 'root', '_', '_']
        """
        document = read_for(run := as_run(classes), text, encoding, format)
        document, run = self._checked(with_comments(document), run)
        sentences, numbers = tagged_sentences(document, run, self.settings["tags"])
        self._warn_of_unseen_tags(sentences)
        trees = zip(sentences, self._heads(sentences), map(len, document.sentences), strict=True)
        heads = chain.from_iterable(with_punctuation(*tree) for tree in trees)
        if numbers is not None:
            document = Document(document.text, {}, "".join(with_classes(document, numbers)))
        return "".join(with_heads(document, heads, chain.from_iterable(document.sentences)))

    def evaluate(
        self,
        text: Source,
        *,
        classes: Run | PathLike | None = None,
        max_length: int | None = SHORT,
        encoding: str | None = None,
        format: str | None = None,
    ) -> dict[str, float]:
        r"""Score the parser on the sentences that have a gold tree.

        Args:
            text: A text with gold heads, given as to `ppl_pos.fit`.
            classes: The run, or its folder, whose classes the parser was fitted on, if any.
            max_length: The most words that a scored sentence may have, or None for any number.
            encoding: The encoding of files that are not UTF-8 or UTF-16, such as "cp1252".
            format: The format of files, as in `ppl_pos.fit`. By default it is detected.

        Returns:
            The share of words with the right head as `accuracy`, and the same for two baselines:
                `left_branching`, where a word's head is the next word, and `right_branching`, where
                it is the previous one. The result is empty if no sentence can be scored.

        Examples:
            >>> from pathlib import Path
            >>> from ppl_pos.grammar import Parser
            >>> _ = Path("tagged.txt").write_text("dogs/NNS chase/VBP cats/NNS\nrun/VBP\n")
            >>> parser = Parser.fit("tagged.txt", features="none", sweeps=5, progress=False)
            >>> _ = Path("gold.conllu").write_text("1\tdogs\t_\t_\tNNS\t_\t2\tnsubj\t_\t_\n"
            ...                                    "2\trun\t_\t_\tVBP\t_\t0\troot\t_\t_\n\n")
            >>> parser.evaluate("gold.conllu")
            {'accuracy': 1.0, 'left_branching': 1.0, 'right_branching': 0.0}
        """
        document = read_for(run := as_run(classes), text, encoding, format)
        document, run = self._checked(document, run)
        sentences, _ = tagged_sentences(document, run, self.settings["tags"])
        trees = zip(sentences, gold_heads(document, sentences), strict=True)
        longest = LONGEST if max_length is None else max_length
        scored = [(sentence, heads) for sentence, heads in trees if heads and len(heads) <= longest]
        if not scored:
            return {}
        chosen, gold = zip(*scored, strict=True)
        guesses = {
            "accuracy": self._heads(chosen),
            "left_branching": [[*range(2, len(heads) + 1), 0] for heads in gold],
            "right_branching": [list(range(len(heads))) for heads in gold],
        }
        right = np.concatenate(gold)
        return {
            name: float(np.mean(np.concatenate(predicted) == right))
            for name, predicted in guesses.items()
        }

    def _heads(self, sentences: Sequence[Sentence]) -> list[list[int]]:
        names, tags, lengths = encode(sentences)
        if not names:
            return [[] for _ in sentences]
        outcomes = all_choices(names).items()
        logs = tuple(
            self._tables[name].score(table, contexts_of(table)) for name, table in outcomes
        )
        prior = Language.read(self._known).prior(names, self.settings) if self._known else FLAT
        heads = iter(best_heads(lengths, logs, tags, prior).tolist())
        return [list(islice(heads, len(sentence.tags))) for sentence in sentences]

    def _warn_of_unseen_tags(self, sentences: Sequence[Sentence]) -> None:
        counts = Counter(tag for sentence in sentences for tag in sentence.tags)
        seen, names = set(self._tables["root"].outcomes), [tag for tag, _ in counts.most_common()]
        choices = zip(names, all_choices(names)["root"], strict=True)
        unseen = [tag for tag, choice in choices if str(choice) not in seen]
        if (words := sum(map(counts.__getitem__, unseen))) > _MANY_UNSEEN * counts.total():
            warnings.warn(
                f"{words / counts.total():.0%} of the words have tags that the parser did not "
                f"train on, such as {unseen[0]!r}, so their heads are little more than guesses",
                stacklevel=3,
            )

    def _checked(
        self, document: Document, classes: Run | PathLike | None
    ) -> tuple[Document, Run | None]:
        """Check that the parser gets the tags it was fitted on, and return the text and any run."""
        run, source = as_run(classes), self.settings["tags"]
        if source == "upos":
            document, run = with_learned_upos(document, run)
        if source in ("upos", "xpos"):
            if run:
                raise InputError(
                    f"this parser was fitted on {source} tags, and takes no classes. A run can "
                    "give it only UPOS tags, from a tagger that annotate has made"
                )
        elif run is None or digest_of(run) != source:
            raise InputError(
                "give the --classes that this parser was fitted on, with the same names. If that "
                "run has been extended or renamed since, fit the parser again"
            )
        return document, run


def _pattern(expression: str) -> str:
    try:
        re.compile(f"(?:{expression})")
    except re.error as error:
        raise InputError(f"{expression!r} is no regular expression: {error}") from None
    return expression
