"""A fitted run: its classes, its posterior, and what it can do with new text."""

import pickle
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from ppl_pos.analysis.metrics import Scores, score_labelled, score_tags, warn_if_misleading
from ppl_pos.analysis.relabelling import Chains
from ppl_pos.catalogue import find_model
from ppl_pos.corpus.corpus import Corpus, checked_sentences
from ppl_pos.corpus.document import Document, Tagged
from ppl_pos.corpus.formats.conllu import TagColumn, with_comments, with_tags
from ppl_pos.corpus.numbered_text import NumberedText
from ppl_pos.corpus.reading import PathLike, Source, read
from ppl_pos.corpus.tokenizer import tokenizing
from ppl_pos.errors import InputError
from ppl_pos.hmm.scoring import class_bigrams_of
from ppl_pos.runs.class_table import read_class_names, top_words, write_class_table
from ppl_pos.runs.export import ExportFormat, export, write_exported
from ppl_pos.runs.fitted.model import FittedModel, TrainingPart
from ppl_pos.runs.folder import check_destination, discard_checkpoint, write_file, writing
from ppl_pos.runs.learned.files import Annotations
from ppl_pos.runs.run_files import (
    read_model,
    read_posterior,
    read_tagged,
    write_manifest,
    write_model,
    write_posterior,
    write_tagged,
)
from ppl_pos.runs.spec import FitSpec, UserCode
from ppl_pos.runs.tagging.run_tagger import RunTagger
from ppl_pos.runs.uncertainty import Uncertainty, confidence
from ppl_pos.runtime.arrays import as_table
from ppl_pos.runtime.memory import release_memory
from ppl_pos.runtime.no_likelihood import for_arviz

if TYPE_CHECKING:  # tagging needs none of these, and they take a second to import
    import pandas as pd
    import xarray as xr

    from ppl_pos.analysis.clusterings import CredibleBall
    from ppl_pos.runs.nearest import NearestWords
    from ppl_pos.runs.uncertainty import ClassDraws

_MOST_REPLICATED = 200_000  # tokens of a predictive check, which simulates them many times
_NO_VITERBI = (
    "viterbi has no effect on the learned tagger, which tags each token on its own. To score the "
    "classes by Viterbi, add --classes, or load the run with learned=False"
)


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

    def __init__(
        self,
        spec: FitSpec,
        corpus: Corpus,
        chains: Chains,
        model: FittedModel,
        verdict: str,
        class_names: tuple[str, ...] = (),
        *,
        posterior: "xr.DataTree | None" = None,
        folder: Path | None = None,
    ) -> None:
        """Assemble a run. A saved one reads its draws and tagged text from `folder` when needed."""
        self._spec, self._corpus, self._chains, self._model = spec, corpus, chains, model
        self._verdict, self._folder, self._annotations = verdict, folder, Annotations(None, {})
        names = class_names or spec.class_names
        self._class_names = names + ("",) * (spec.num_tags - len(names))
        if posterior is not None:
            self._posterior = posterior

    @property
    def corpus(self) -> Corpus:
        """The training text as the model saw it, with capitals folded and any extra text last."""
        return self._corpus

    @property
    def classes(self) -> NDArray[np.int32]:
        """The class of each token of `corpus`, or of each word if the run was fitted on n-grams."""
        return self._chains.classes[self._chains.chosen]

    @property
    def chain_classes(self) -> NDArray[np.int32]:
        """The class of each token (column) in each chain (row), renumbered to match `classes`."""
        return self._chains.classes

    @property
    def agreement(self) -> NDArray[np.float64]:
        """For each pair of chains, the share of tokens that they put in matching classes."""
        return self._chains.agreement(self.corpus._weights)

    @property
    def confidence(self) -> NDArray[np.float64]:
        """The probability of each training token's class, over the draws of all chains."""
        return confidence(self._uncertainty.marginals, self.classes)

    @property
    def class_names(self) -> tuple[str, ...]:
        """Each class's name, from the dictionary or from classes.tsv, or "" where it has none."""
        return self._class_names

    @property
    def anchors(self) -> tuple[str, ...]:
        """Each class's anchor word, which has no other class; empty but for anchor models."""
        return self._model.anchors

    @property
    def paths(self) -> tuple[str, ...]:
        """Each class's place in the tree as a bit string; empty but for Brown clustering."""
        return self._model.paths

    @cached_property
    def posterior(self) -> "xr.DataTree":
        """The draws of all sites but the tags, and summaries of the tags, for ArviZ."""
        return for_arviz(self._posterior.copy())

    @property
    def verdict(self) -> str:
        """Whether the chains converged, in plain words. The first line sums up the others."""
        return self._verdict

    @property
    def settings(self) -> Mapping[str, Any]:
        """The settings that the run was fitted with, as a read-only mapping."""
        return MappingProxyType(self._spec.settings)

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
        return top_words(self, count)

    def words(self) -> "pd.DataFrame":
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
        import pandas as pd

        index = pd.Index(self.corpus.vocabulary, name="word")
        return pd.DataFrame(self._uncertainty.of_words(), index)

    def nearest_words(self, word: str, count: int = 10) -> "pd.DataFrame":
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

    def consensus(self) -> NDArray[np.int32]:
        """Return the clustering that is nearest to the draws of all chains, as `classes` gives one.

        It has the least expected variation of information (Wade and Ghahramani 2018) that a local
        search finds. Every chain counts alike, whatever the posterior weight of its mode. A run
        that keeps no draws of its classes, as an estimator's, has one for each chain.

        Examples:
            >>> import ppl_pos
            >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
            >>> run = ppl_pos.fit(text, 2, model="exchange", progress=False)
            >>> run.consensus().tolist() == run.classes.tolist()
            True
        """
        return self._draws.by_token(self._draws.clusterings.consensus)

    def credible_ball(self, level: float = 0.95) -> "CredibleBall":
        """Return how far from the `consensus` the draws of the classes lie.

        Args:
            level: The share of the draws that the ball must hold.

        Examples:
            >>> import ppl_pos
            >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
            >>> ppl_pos.fit(text, 2, model="brown", progress=False).credible_ball().radius
            0.0
        """
        from ppl_pos.analysis.clusterings import CredibleBall

        if not 0 < level <= 1:
            raise InputError(f"level must be above 0 and at most 1, not {level}")
        radius, *bounds = self._draws.clusterings.ball(level)
        return CredibleBall(radius, *map(self._draws.by_token, bounds))

    def modes(self) -> dict[tuple[int, ...], NDArray[np.int32]]:
        """Return up to four clusterings, each the consensus of a group of chains that are alike.

        The keys are those groups, the largest first. A mode's share of the chains says how easily
        it is found, and is not its posterior weight.

        Examples:
            >>> import ppl_pos
            >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
            >>> list(ppl_pos.fit(text, 2, model="exchange", chains=2, progress=False).modes())
            [(0, 1)]
        """
        modes = self._draws.clusterings.modes()
        return {chains: self._draws.by_token(classes) for chains, classes in modes.items()}

    def co_clustering(self, words: Sequence[str]) -> "pd.DataFrame":
        """Return for each pair of words the probability that a token of each share a class.

        It is the mean over the draws of all chains, however they number their classes.

        Args:
            words: Words of the training text. Their capitals are folded as the text's were.

        Examples:
            >>> import ppl_pos
            >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
            >>> run = ppl_pos.fit(text, 2, model="brown", progress=False)
            >>> run.co_clustering(["dog", "cat", "the"]).loc["dog"].tolist()
            [1.0, 1.0, 0.0]
        """
        import pandas as pd

        from ppl_pos.runs.nearest import id_of

        if isinstance(words, str):
            raise InputError("co_clustering takes a list of words, and not one string")
        ids = [id_of(self, word) for word in words]
        return pd.DataFrame(self._draws.together(ids), list(words), list(words))

    def diagnostics(self) -> "pd.DataFrame":
        """Return a table of convergence diagnostics: R-hat, effective sample sizes and MCSE.

        It has a row for each quantity that varies and does not depend on how classes are numbered.

        Examples:
            >>> import ppl_pos
            >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
            >>> run = ppl_pos.fit(text, 2, model="dp-hmm", sweeps=40, progress=False)
            >>> run.diagnostics().loc["log joint"].index.tolist()
            ['mean', 'sd', 'mcse_mean', 'ess_bulk', 'r_hat', 'ess_tail']
        """
        from ppl_pos.analysis.diagnostics import diagnose

        return diagnose(self._scalar_draws())

    def tag(self, sentences: Iterable | Corpus, *, viterbi: bool = False) -> list[list[int]]:
        """Return the class of each token of new sentences, which may hold unseen words.

        Args:
            sentences: Lists of words, or any other text that `fit` takes, but no file. A `Corpus`
                can carry covariates.
            viterbi: Whether to choose the most probable sequence of classes for each sentence,
                instead of the most probable class for each token.

        Examples:
            >>> import ppl_pos
            >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
            >>> run = ppl_pos.fit(text, 2, model="brown", progress=False)
            >>> run.tag([["a", "cat"], ["the", "zebra"]])
            [[0, 1], [0, 1]]
        """
        return self._tagger.tag(self._text_of(sentences), viterbi)

    def label(self, sentences: Iterable | Corpus) -> list[list[str]]:
        """Return the tag of each token, from the tagger that the run has learned or guessed.

        Args:
            sentences: Lists of words, which may be unseen ones, or any text that `tag` takes.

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
        text = self._text_of(sentences)
        checked = text.sentences if isinstance(text, Document) else text
        names = iter(learned.names(learned.tag(Document(NumberedText.of(checked), {}))))
        return [[next(names) for _ in words] for words in checked]

    def tag_conllu(
        self,
        text: Source,
        *,
        encoding: str | None = None,
        format: str | None = None,
        viterbi: bool = False,
        replace_upos: bool = False,
        column: str | None = None,
        replace_xpos: bool = False,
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
            column: Where the tags go: "upos" (the default), or "xpos" for tags of your own.
            replace_xpos: Whether to write the tags in XPOS, over any that the text has.

        Examples:
            >>> import ppl_pos
            >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
            >>> run = ppl_pos.fit(text, 2, model="brown", progress=False)
            >>> run.tag_conllu([["a", "cat"]]).splitlines()[3].split()
            ['2', 'cat', '_', '_', '_', '_', '_', '_', '_', 'Class=1']
        """
        chosen = TagColumn.of(column, replace_upos, replace_xpos)
        document = with_comments(self._read(text, encoding, format))
        return "".join(with_tags(document, self._tagged(document, viterbi), chosen))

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
                instead of the most probable class for each token. A learned tagger has no such
                choice, and gives a warning.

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
        document = self._document if text is None else self._read(text, encoding, format)
        if text is None and gold is None and not document.gold:
            return {}
        columns, classes = document.gold_columns(gold), self._text_classes
        if learned := self._annotations.tagger:
            if viterbi:  # releases have accepted it, so an error would break programs that work
                warnings.warn(_NO_VITERBI, stacklevel=2)
            tags = learned.names(learned.tag(document))
            answered = learned.answered_tokens(document)
            for column in columns:
                warn_if_misleading(tags, document.gold[column], column, learned.tags, answered)
            return {column: score_tags(tags, document.gold[column]) for column in columns}
        if text is not None or viterbi:
            classes = self._tagger.prepare(document).decode(viterbi)
        return {column: score_labelled(classes, document.gold[column]) for column in columns}

    def log_predictive(
        self, text: Source, *, encoding: str | None = None, format: str | None = None
    ) -> NDArray[np.float64]:
        """Return the log predictive density of each sentence of a new text.

        Each sentence is scored on its own, under the program as it was written. A sampler's density
        is the mean over the draws of all its chains, as in `compare`. A point estimate or a
        `HiddenMarkov` has one set of tables, which are those of its best chain.

        A model that spells words scores an unseen word by its spelling. Other models treat all
        unseen words as one. To set models of both kinds side by side, use `compare`. A sentence
        without words is skipped, and has no entry in the result.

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
        new = self._read(text, encoding, format).as_corpus(self._spec.casing, self.corpus._ids)
        return self._model.score(self, TrainingPart.whole(self.corpus), new).sentences

    def predictive_check(self, draws: int = 20, *, seed: int = 0) -> "xr.Dataset":
        """Compare statistics of the training text with those of texts from the fitted model.

        A simulated text keeps the classes, and has its words drawn afresh from the fitted counts.
        Only the first 200,000 tokens are used. The run's `posterior` gets the same statistics for
        20 parts of the text, as the groups `posterior_predictive` and `observed_data` of ArviZ.

        Args:
            draws: The number of texts to simulate.
            seed: The seed of the simulation.

        Returns:
            The text's `frequency` by rank; and by tokens read, its `vocabulary` size, its `hapaxes`
                (words that it has only once) and its `repeated_bigrams`. Each also comes for the
                simulated texts, as in `replicated_frequency`.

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
        from ppl_pos.analysis.predictive_checks import arviz_groups, frequency_curves

        rng, classes = np.random.default_rng(seed), self.classes[:_MOST_REPLICATED]
        replicas = [self._model.replicate(classes, rng) for _ in range(draws)]
        texts = self.corpus.words[:_MOST_REPLICATED], replicas, self.corpus.lengths
        self.posterior.update(arviz_groups(*texts))
        return frequency_curves(*texts)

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
        self._model.program(lengths)

    def report(self, path: PathLike, *, sentences: bool = True) -> None:
        """Write the classes, their sentences and the diagnostics as one offline HTML file.

        Args:
            path: The file to write.
            sentences: Whether the file holds the text. Without it, it has only single words.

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

        write_file(Path(path), page(self, self._document, sentences))

    def export(
        self,
        path: PathLike,
        *,
        format: ExportFormat | Literal["tagger"] = "mkcls",
        num_tags: int | None = None,
    ) -> None:
        """Write the tagger, or each word's most common class, to a file for use elsewhere.

        If the run has learned a tagger, its tags take the place of the classes.

        Args:
            path: The file to write.
            format: "mkcls" writes a word and its class on each line, and a `.cats` file beside it.
                "paths" writes a bit string, a word and its count, as brown-cluster does.
                "dictionary" writes a word and the name of its tag or class. "tagger" writes the
                file that `load_tagger` opens.
            num_tags: For "mkcls" and "paths", split the classes until there are this many, by
                Brown clustering within each. A word's path then starts with that of its class.

        Examples:
            >>> from pathlib import Path
            >>> import ppl_pos
            >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
            >>> run = ppl_pos.fit(text, 2, model="brown", progress=False)
            >>> run.export("classes.txt")
            >>> Path("classes.txt").read_text().split()
            ['a', '2', 'cat', '3', 'dog', '3', 'the', '2']
        """
        if format == "tagger" and num_tags is None:
            write_file(Path(path), self._tagger.file())
        else:
            write_exported(self._exported(format, num_tags), Path(path))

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

    # The rest is for the package: the command line, the report, `compare` and the file writers.

    def _tagged(self, document: Document, viterbi: bool, seen: Counter | None = None) -> Tagged:
        """Tag a text. seen: counts the sentences that have answers, from piece to piece."""
        return self._tagger.tagged(document, viterbi, seen)

    def _tokenizing(self) -> AbstractContextManager:
        """Return the context in which text is tokenized as that of the run was."""
        return tokenizing(self._spec.letters, self.corpus._ids)

    def _text_of(self, sentences: Iterable | Corpus) -> Document | list[list[str]]:
        """Return sentences as lists, in which empty ones keep their places."""
        if isinstance(sentences, Corpus):
            return read(sentences)
        with self._tokenizing():
            return checked_sentences(sentences)

    def _read(self, text: Source, encoding: str | None, format: str | None) -> Document:
        with self._tokenizing():
            return read(text, encoding, format)

    def _write(self, folder: Path, overwrite: bool) -> None:
        """Write the run's files, all or none."""
        release_memory()
        with writing(folder, overwrite) as staging:
            write_tagged(staging, self._document, self._text_classes)
            write_class_table(self, staging)
            write_model(self, staging)
            write_posterior(self._posterior, staging)
            write_manifest(staging, settings=self._spec.settings, verdict=self.verdict)

    def _scalar_draws(self) -> "xr.DataArray":
        from ppl_pos.analysis.diagnostics import scalar_draws

        return scalar_draws(self.posterior, self._spec.num_tags)

    def _exported(self, format: str, num_tags: int | None = None) -> dict[str, str]:
        return export(self, format, num_tags)

    def __getstate__(self) -> bytes:
        """Pickle the run with its program, which may be a local function, and without caches."""
        import cloudpickle

        kept = ("_document", "_posterior")
        state = {k: v for k, v in vars(self).items() if k in kept or not hasattr(Run, k)}
        state["_spec"] = replace(self._spec, code=self._spec.code._replace(bound=None, rerun=None))
        if self._folder and "_document" not in state:  # the folder may be out of reach later
            state["_document"] = self._document
        try:
            return cloudpickle.dumps(state)
        except Exception as error:  # a user's program can hold anything
            raise pickle.PicklingError(
                f"this run's program cannot be pickled ({error}). Use run.save(FOLDER) and "
                'ppl_pos.load, or run.export(FILE, format="tagger")'
            ) from error

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))

    def __repr__(self) -> str:
        model, classes = self.settings["model"], len(self.class_names)
        return (
            f"<Run of {model} with {classes} classes on {self.corpus.frequencies.sum():,} tokens>"
        )

    def _repr_html_(self) -> str:
        from ppl_pos.analysis.report import card

        return card(self)

    @cached_property
    def _posterior(self) -> "xr.DataTree":
        """The draws as they are saved."""
        assert self._folder
        return read_posterior(self._folder, self._spec.chains, len(self.corpus.lengths))

    @cached_property
    def _document(self) -> Document:
        """The training text as it was written, with its gold tags. `fit` sets it."""
        if not self._folder:
            return read(self._text)
        return replace(read_tagged(self._folder, self._text), encoded=self._text._encoded)

    @cached_property
    def _text(self) -> Corpus:
        """The corpus without any extra text."""
        return self.corpus._without_extra

    @property
    def _text_classes(self) -> NDArray[np.int32]:
        """The classes of the tokens without those of any extra text."""
        return self.classes[: len(self._text.words)]

    @cached_property
    def _words_by_class(self) -> sparse.csr_array:
        """[word types, K] how many tokens of each word are in each class."""
        corpus, shape = self.corpus, (len(self.corpus.vocabulary), self._spec.num_tags)
        if (by_word := as_table(self.classes, corpus.words)) is not None:
            words = np.flatnonzero(corpus.frequencies)
            return sparse.csr_array((corpus.frequencies[words], (words, by_word[words])), shape)
        return sparse.csr_array((corpus._weights, (corpus.words, self.classes)), shape)

    @property
    def _class_sizes(self) -> NDArray[np.int64]:
        return self._words_by_class.sum(axis=0)

    @cached_property
    def _class_bigrams(self) -> sparse.csr_array:
        """[K + 1, K + 1] how often each class follows each, with the boundary last."""
        if self.corpus._has_context:
            return class_bigrams_of(self.corpus, self.classes, self._spec.num_tags)
        return self._model.class_bigrams(self.corpus._num_sentences)

    @cached_property
    def _likely_tags(self) -> list[tuple[str, float]]:
        """Each class's guessed UPOS tag and its share, or none where a guess would be poor."""
        from ppl_pos.runs.guess.network import likely_tags

        return likely_tags(self.corpus, self._words_by_class)

    @cached_property
    def _tagger(self) -> RunTagger:
        return RunTagger(self)

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        return Uncertainty(self)

    @cached_property
    def _draws(self) -> "ClassDraws":
        from ppl_pos.runs.uncertainty import ClassDraws

        return ClassDraws(self._chains, self.corpus, self._spec.num_tags)

    @cached_property
    def _nearest(self) -> "NearestWords":
        from ppl_pos.runs.nearest import NearestWords

        return NearestWords(self)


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
    run = open_run(Path(folder), model, encoding, learned)
    _ = run._posterior  # so that damage shows now, and a later fit into the folder changes nothing
    return run


def open_run(
    folder: Path,
    model: str | Callable | None = None,
    encoding: str | None = None,
    learned: bool = False,
) -> Run:
    """Open a saved run as `load` does, but leave its draws to be read when they are used."""
    run = Run(*read_model(folder), folder=folder.absolute())
    run._class_names = read_class_names(folder, run.class_names, encoding, run)
    needs_program = run._model.left_out or (run._spec.is_sampled and run.corpus.encoder)
    if model is None and needs_program and run._spec.missing_code() is None:
        model = run._spec.model
    if model is not None:
        function = find_model(model).with_program(run._spec.program).load()
        run._spec = replace(run._spec, code=UserCode(function))
        run._spec.check_has_vectors()
        run._model = run._model.with_code(run._spec, run.corpus)
    if learned:
        run._annotations = Annotations.read(folder, run.corpus, run._spec.casing)
    return run
