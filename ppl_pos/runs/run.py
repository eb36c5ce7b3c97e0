"""A fitted run: its classes, its posterior, and what it can do with new text."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, cached_property, partial
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy.special import logsumexp

from ppl_pos.analysis.diagnostics import diagnose, scalar_draws
from ppl_pos.analysis.frequencies import frequency_curves
from ppl_pos.analysis.metrics import Scores, score_labelled, score_tags
from ppl_pos.corpus.corpus import Corpus, checked_sentences
from ppl_pos.corpus.document import Document
from ppl_pos.corpus.reading import PathLike, Source, read
from ppl_pos.errors import InputError
from ppl_pos.runs.class_table import top_words, write_class_table
from ppl_pos.runs.densities import Part, log_densities
from ppl_pos.runs.export import Format, export, write_exported
from ppl_pos.runs.fitted.tables import FittedTables
from ppl_pos.runs.folder import check_destination, discard_checkpoint, write_file, writing
from ppl_pos.runs.learned.files import Annotations
from ppl_pos.runs.nearest import NearestWords
from ppl_pos.runs.opening import as_opened
from ppl_pos.runs.record import Record, read_record, write_record
from ppl_pos.runs.tagged_file import read_tagged, write_tagged
from ppl_pos.runs.tagging import Tagging
from ppl_pos.runs.uncertainty import confidence
from ppl_pos.runtime.memory import release_memory

_MOST_REPLICATED = 200_000  # tokens


class Run:
    """A fitted model, with the classes that it gave its training text.

    Get one from `fit` or `load`.

    Examples:
        >>> import ppl_pos
        >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
        >>> run = ppl_pos.fit(text, 2, model="brown", progress=False)
        >>> run.classes.tolist()
        [0, 1, 0, 1, 0, 1]
    """

    def __init__(self, record: Record, read_document: Callable[[], Document]) -> None:
        self._record, self._document = record, cache(read_document)
        self._annotations = Annotations(None, {})

    @property
    def corpus(self) -> Corpus:
        """The training text as the model saw it, with capitals folded and any extra text last."""
        return self._record.corpus

    @property
    def classes(self) -> NDArray[np.int32]:
        """The class of each token of `corpus`, or of each word if the run was fitted on n-grams."""
        return self._record.classes

    @property
    def chain_classes(self) -> NDArray[np.int32]:
        """The class of each token (column) in each chain (row), renumbered to match `classes`."""
        return self._record.chains.classes

    @property
    def agreement(self) -> NDArray[np.float64]:
        """For each pair of chains, the share of tokens that they put in matching classes."""
        return self._record.chains.agreement()

    @property
    def confidence(self) -> NDArray[np.float64]:
        """The probability of each training token's class, over the draws of all chains."""
        return confidence(self._tagging.uncertainty.marginals, self.classes)

    @property
    def class_names(self) -> tuple[str, ...]:
        """Each class's name, from the dictionary or from classes.tsv, or "" where it has none."""
        return self._record.class_names

    @property
    def anchors(self) -> tuple[str, ...]:
        """Each class's anchor word, which has no other class; empty but for anchor models."""
        return self._record.model.anchors

    @property
    def paths(self) -> tuple[str, ...]:
        """Each class's place in the tree as a bit string; empty but for Brown clustering."""
        return self._record.model.paths

    @property
    def posterior(self) -> xr.DataTree:
        """The draws of all sites but the tags, and summaries of the tags, for ArviZ."""
        return self._record.posterior_for_arviz

    @property
    def verdict(self) -> str:
        """Whether the chains converged, in plain words. The first line sums up the others."""
        return self._record.verdict

    @property
    def settings(self) -> Mapping[str, Any]:
        """The settings that the run was fitted with, as a read-only mapping."""
        return MappingProxyType(self._record.settings)

    def top_words(self, count: int = 10) -> list[list[str]]:
        """Return the most frequent words of each class.

        Args:
            count: The largest number of words to list for a class.

        Examples:
            >>> import ppl_pos
            >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
            >>> run = ppl_pos.fit(text, 2, model="brown", progress=False)
            >>> run.top_words(1)
            [['the'], ['dog']]
        """
        return top_words(self._record, count)

    def words(self) -> pd.DataFrame:
        """Return a table with a row for each word of the training text.

        The columns are the word's number of `tokens`, its `class`, the `confidence` in that class,
        the next likeliest class as `rival` (-1 if there is none), and `rival_probability`.

        Examples:
            >>> import ppl_pos
            >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
            >>> run = ppl_pos.fit(text, 2, model="brown", progress=False)
            >>> run.words()["class"].to_dict()
            {'the': 0, 'dog': 1, 'cat': 1, 'a': 0}
        """
        index = pd.Index(self.corpus.vocabulary, name="word")
        return pd.DataFrame(self._tagging.uncertainty.of_words(), index)

    def nearest_words(self, word: str, count: int = 10) -> pd.DataFrame:
        """Return the words of the training text that are most like a word, the nearest first.

        `shared_classes` is how far the two words have the same classes, over all chains.
        `shared_contexts` is how far they have the same words and classes on either side. Both run
        from 0 to 1, and `similarity` is their mean. The table also has `tokens` and `class`.

        Args:
            word: A word of the training text. Its capitals are folded as the text's were.
            count: The largest number of words to return.

        Examples:
            >>> import ppl_pos
            >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
            >>> run = ppl_pos.fit(text, 2, model="brown", progress=False)
            >>> run.nearest_words("dog", 1)["similarity"].round(2).to_dict()
            {'cat': 0.96}
        """
        return self._nearest.of(word, count)

    def diagnostics(self) -> pd.DataFrame:
        """Return a table of convergence diagnostics: R-hat, effective sample size and MCSE.

        It has a row for each quantity that varies and does not depend on how classes are numbered.

        Examples:
            >>> import ppl_pos
            >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
            >>> run = ppl_pos.fit(text, 2, model="dp-hmm", sweeps=40, progress=False)
            >>> run.diagnostics().loc["log joint"].index.tolist()
            ['mean', 'sd', 'mcse_mean', 'ess_bulk', 'r_hat']
        """
        return diagnose(self._scalar_draws())

    def tag(
        self, sentences: Iterable[Sequence[str]] | Corpus, *, viterbi: bool = False
    ) -> list[list[int]]:
        """Return the class of each token of new sentences, which may hold unseen words.

        Args:
            sentences: Lists of words, or a `Corpus`, which can carry covariates.
            viterbi: Whether to choose the most probable sequence of classes for each sentence,
                instead of the most probable class for each token.

        Examples:
            >>> import ppl_pos
            >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
            >>> run = ppl_pos.fit(text, 2, model="brown", progress=False)
            >>> run.tag([["a", "cat"], ["the", "zebra"]])
            [[0, 1], [0, 1]]
        """
        text = read(sentences) if isinstance(sentences, Corpus) else checked_sentences(sentences)
        return self._tagging.tagger.tag(text, viterbi)

    def label(self, sentences: Iterable[Sequence[str]]) -> list[list[str]]:
        """Return the tag of each token, from the tagger that the run has learned from answers.

        Args:
            sentences: Lists of words, which may be unseen ones.

        Examples:
            >>> import ppl_pos
            >>> from ppl_pos.annotation import Annotator
            >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
            >>> _ = ppl_pos.fit(text, 2, model="brown", out="pets", progress=False)
            >>> annotator = Annotator("pets", progress=False)
            >>> annotator.answer(1, 1, "DET")
            >>> annotator.answer(1, 2, "NOUN")
            >>> _ = annotator.learn()
            >>> ppl_pos.load("pets").label([["a", "cat"]])
            [['DET', 'NOUN']]
        """
        if not (learned := self._annotations.tagger):
            raise InputError("this run has learned no tagger: annotate it, and load it again")
        sentences = checked_sentences(sentences)
        names = iter(learned.names(learned.tag(sentences)))
        return [[next(names) for _ in words] for words in sentences]

    def tag_conllu(
        self,
        text: Source,
        *,
        encoding: str | None = None,
        format: str | None = None,
        viterbi: bool = False,
        replace_upos: bool = False,
    ) -> str:
        """Tag a text and return it as CoNLL-U, with each class in the MISC column.

        A learned tagger's tags, or else the classes' names, fill the UPOS column where it is empty,
        and MISC then also gets a `Confidence`. A sentence without comments gets a `sent_id` and its
        `text`.

        Args:
            text: The text to tag, given as to `fit`.
            encoding: The encoding of files that are not UTF-8 or UTF-16, such as "cp1252".
            format: The format of files, as in `ppl_pos.fit`. By default it is detected.
            viterbi: Whether to choose the most probable sequence of classes for each sentence,
                instead of the most probable class for each token.
            replace_upos: Whether the tags or names also replace UPOS tags that the text has.

        Examples:
            >>> import ppl_pos
            >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
            >>> run = ppl_pos.fit(text, 2, model="brown", progress=False)
            >>> run.tag_conllu([["a", "cat"]]).splitlines()[3].split()
            ['2', 'cat', '_', '_', '_', '_', '_', '_', '_', 'Class=1']
        """
        document, learned = read(text, encoding, format), self._annotations.tagger
        return self._tagging.as_conllu(document, learned, viterbi, replace_upos)

    def evaluate(
        self,
        text: Source | None = None,
        *,
        gold: str | None = None,
        encoding: str | None = None,
        format: str | None = None,
        viterbi: bool = False,
    ) -> dict[str, Scores]:
        """Score the classes against gold tags. Tokens without a gold tag are left out.

        If the run has learned a tagger, its tags are scored instead, and each result also has
        `accuracy`: the share of tokens whose tag is the gold one.

        Args:
            text: A text with gold tags, given as to `fit`. By default the run's own classes are
                scored, or with `viterbi` its training text is tagged anew.
            gold: The column of gold tags, "upos" or "xpos". By default each one that is filled.
            encoding: The encoding of files that are not UTF-8 or UTF-16, such as "cp1252".
            format: The format of files, as in `ppl_pos.fit`. By default it is detected.
            viterbi: Whether to choose the most probable sequence of classes for each sentence,
                instead of the most probable class for each token.

        Returns:
            The `Scores` for each gold column, by the column's name.

        Examples:
            >>> from io import StringIO
            >>> import ppl_pos
            >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
            >>> run = ppl_pos.fit(text, 2, model="brown", progress=False)
            >>> run.evaluate(StringIO("a/DT cat/NN"), format="slash")["xpos"].many_to_one
            1.0
        """
        document = self._document() if text is None else read(text, encoding, format)
        if text is None and gold is None and not document.gold:
            return {}
        columns, classes = document.gold_columns(gold), self._record.text_classes
        if learned := self._annotations.tagger:
            tags = learned.names(learned.tag(document.sentences))
            return {column: score_tags(tags, document.gold[column]) for column in columns}
        if text is not None or viterbi:
            classes = self._tagging.tagger.prepare(document).decode(viterbi)
        return {column: score_labelled(classes, document.gold[column]) for column in columns}

    def log_predictive(
        self, text: Source, *, encoding: str | None = None, format: str | None = None
    ) -> NDArray[np.float64]:
        """Return the log predictive density of each sentence of a new text.

        A sampler's density is the mean over the draws of all its chains. A point estimate or a
        `HiddenMarkov` has one set of tables, which are those of its best chain.

        A model that spells words scores an unseen word by its spelling. Other models treat all
        unseen words as one. To set models of both kinds side by side, use `compare`.

        Args:
            text: The text to score, given as to `fit`.
            encoding: The encoding of files that are not UTF-8 or UTF-16, such as "cp1252".
            format: The format of files, as in `ppl_pos.fit`. By default it is detected.

        Examples:
            >>> import ppl_pos
            >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
            >>> run = ppl_pos.fit(text, 2, model="brown", progress=False)
            >>> usual, backwards = run.log_predictive([["a", "cat"], ["cat", "a"]])
            >>> print(usual > backwards)
            True
        """
        record, document = self._record, read(text, encoding, format)
        new = document.as_corpus(record.casing, self.corpus._ids)
        chains = range(len(self.chain_classes))
        by_chain = log_densities(record, Part.whole(record), new, record.model.spells, chains)
        return logsumexp(by_chain, axis=0) - np.log(len(by_chain))

    def predictive_check(self, draws: int = 20, *, seed: int = 0) -> xr.Dataset:
        """Compare the word frequencies of the training text with those of simulated texts.

        A simulated text keeps the classes, and has its words drawn afresh under a posterior draw of
        the hyperparameters. Only the first 200,000 tokens are used.

        Args:
            draws: The number of texts to simulate.
            seed: The seed of the simulation.

        Returns:
            The text's `frequency` by rank and `vocabulary` size by tokens read, and the same for
                the simulated texts as `replicated_frequency` and `replicated_vocabulary`.

        Examples:
            >>> import ppl_pos
            >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
            >>> run = ppl_pos.fit(text, 2, model="brown", progress=False)
            >>> check = run.predictive_check(draws=5)
            >>> check["frequency"].values.tolist(), check["replicated_frequency"].shape
            ([2, 2, 1, 1], (5, 4))
        """
        self.corpus._require_text(
            "a predictive check needs the text, and this run had only n-grams"
        )
        if draws < 1:
            raise InputError(f"draws must be at least 1, not {draws}")
        rng, (chains, model) = np.random.default_rng(seed), (self.chain_classes, self._record.model)
        turns = [draw % len(chains) for draw in range(draws)]
        if isinstance(model, FittedTables):
            turns = [self._record.chains.chosen] * draws
        replicas = [model.replicate(chains[c, :_MOST_REPLICATED], c, rng) for c in turns]
        return frequency_curves(self.corpus.words[:_MOST_REPLICATED], replicas)

    def program(self, lengths: ArrayLike) -> None:
        """Generate tags and words from the fitted model. This method is a NumPyro program.

        Args:
            lengths: The number of tokens in each sentence to generate.

        Examples:
            >>> import jax
            >>> from numpyro.infer import Predictive
            >>> import ppl_pos
            >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
            >>> run = ppl_pos.fit(text, 2, model="brown", progress=False)
            >>> draws = Predictive(run.program, num_samples=1)(jax.random.key(0), [2, 3])
            >>> [len(sentence) for sentence in run.corpus.decode(draws["words"][0], [2, 3])]
            [2, 3]
        """
        self._record.model.program(lengths)

    def report(self, path: PathLike) -> None:
        """Write the classes and diagnostics as one HTML file that can be read offline.

        Args:
            path: The file to write.

        Examples:
            >>> from pathlib import Path
            >>> import ppl_pos
            >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
            >>> run = ppl_pos.fit(text, 2, model="brown", progress=False)
            >>> run.report("report.html")
            >>> "dog" in Path("report.html").read_text("utf-8")
            True
        """
        from ppl_pos.analysis.report import page

        write_file(Path(path), page(self, self._document()))

    def export(self, path: PathLike, *, format: Format = "mkcls") -> None:
        """Write each word's most common class to a file, for other tools to read.

        If the run has learned a tagger, its tags take the place of the classes.

        Args:
            path: The file to write.
            format: "mkcls" writes a word and its class on each line, and a `.cats` file beside it.
                "paths" writes a bit string, a word and its count, as brown-cluster does.
                "dictionary" writes a word and the name of its tag or class.

        Examples:
            >>> from pathlib import Path
            >>> import ppl_pos
            >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
            >>> run = ppl_pos.fit(text, 2, model="brown", progress=False)
            >>> run.export("classes.txt")
            >>> Path("classes.txt").read_text().split()
            ['a', '2', 'cat', '3', 'dog', '3', 'the', '2']
        """
        write_exported(self._exported(format), Path(path))

    def save(self, folder: PathLike, *, overwrite: bool = False) -> None:
        """Write the run to a folder that `load` can open, with any answers and learned tagger.

        Args:
            folder: A new or empty folder.
            overwrite: Whether to replace a run that is already in the folder.

        Examples:
            >>> import ppl_pos
            >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
            >>> run = ppl_pos.fit(text, 2, model="brown", progress=False)
            >>> run.save("saved-run")
            >>> ppl_pos.load("saved-run").top_words()
            [['the', 'a'], ['dog', 'cat']]
        """
        check_destination(Path(folder), overwrite)
        self._write(Path(folder), overwrite)
        discard_checkpoint(Path(folder))
        self._annotations.copy_to(Path(folder))

    def _write(self, folder: Path, overwrite: bool) -> None:
        release_memory()
        with writing(folder, overwrite) as staging:
            write_tagged(staging, self._document(), self._record.text_classes)
            write_class_table(self._record, staging)
            write_record(self._record, staging)

    def _scalar_draws(self) -> xr.DataArray:
        return scalar_draws(self.posterior, sites=not isinstance(self._record.model, FittedTables))

    def _exported(self, format: str) -> dict[str, str]:
        return export(self._record, self._annotations.tagger, self._document(), format)

    def __repr__(self) -> str:
        model, classes = self.settings["model"], len(self.class_names)
        return (
            f"<Run of {model} with {classes} classes on {self.corpus.frequencies.sum():,} tokens>"
        )

    def _repr_html_(self) -> str:
        from ppl_pos.analysis.report import card

        return card(self)

    @cached_property
    def _tagging(self) -> Tagging:
        return Tagging(self._record)

    @cached_property
    def _nearest(self) -> NearestWords:
        return NearestWords(self._record)


def load(
    folder: PathLike,
    *,
    model: str | Callable | None = None,
    encoding: str | None = None,
    learned: bool = True,
) -> Run:
    """Open a saved run, with the class names in its classes.tsv and any learned tagger.

    Nothing in the folder is executed.

    Args:
        folder: A folder written by `fit` or `Run.save`.
        model: The program that the run was fitted with, as `fit` took it. A run stores no code, so
            give it again to score new text with your own features, sites or network.
        encoding: The encoding of classes.tsv, if a spreadsheet has saved it in a legacy code page.
        learned: Whether to use a tagger that was learned from answers. Without it, the run tags,
            scores and exports its classes.

    Examples:
        >>> import ppl_pos
        >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
        >>> _ = ppl_pos.fit(text, 2, model="brown", out="first-run", progress=False)
        >>> ppl_pos.load("first-run").tag([["a", "cat"]])
        [[0, 1]]
    """
    record = as_opened(read_record(Path(folder)), Path(folder), model, encoding)
    run = Run(record, partial(read_tagged, Path(folder).absolute(), record.text))
    if learned:
        run._annotations = Annotations.read(Path(folder), record.corpus, record.casing)
    return run
