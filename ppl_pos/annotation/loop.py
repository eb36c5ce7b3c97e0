"""One run's answers, and the steps of the loop over them: learn, choose, record."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.annotation.choosing import are_checks, choose
from ppl_pos.annotation.clusterings import clusterings_of
from ppl_pos.annotation.dictionary import (
    Entries,
    Headwords,
    describe_untagged,
    limits_of,
    prior_of,
    tags_of,
)
from ppl_pos.annotation.guessing import guess_of
from ppl_pos.annotation.importing import (
    SOURCE,
    Imported,
    Sentences,
    read_answers,
    read_sentences,
    write_sentences,
)
from ppl_pos.annotation.labels import REMOVED, Label, LabelFile, Labels, cells_with_tag
from ppl_pos.annotation.learning import Examples, Learned, Trend, learn, trend_of
from ppl_pos.annotation.regression import Prior
from ppl_pos.annotation.review import Doubt, doubts_of
from ppl_pos.annotation.tagset import ONLY_UPOS, Tagset, check_spelling, is_answer
from ppl_pos.annotation.text import RunText
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.document import Document
from ppl_pos.corpus.numbered_text import NumberedText
from ppl_pos.corpus.reading import Source
from ppl_pos.corpus.tokenizer import tokenizing
from ppl_pos.corpus.word_functions import shape_of
from ppl_pos.errors import InputError
from ppl_pos.fitting.supervision import DictionarySource
from ppl_pos.runs.folder import explained
from ppl_pos.runs.guess.network import FEWEST_TOKENS
from ppl_pos.runs.learned.features import FeatureExtractor, TokenFeatures, WordClusterings
from ppl_pos.runs.learned.files import SENTENCES, TAGGER, digest_of_answers, is_guess, write_tagger
from ppl_pos.runs.learned.scores import Limits
from ppl_pos.runs.learned.tagger import Answered, LearnedTagger, numbered_copies
from ppl_pos.runs.run_files import read_classes, read_tagged
from ppl_pos.runtime.threads import one_blas_thread


class Loop:
    """The active-learning loop on one run, which the command, the page and `Annotator` share."""

    def __init__(self, folder: Path, encoding: str | None, progress: bool) -> None:
        self.folder, self._encoding, self._progress = folder, encoding, progress
        spec, self._corpus, self._chains = read_classes(folder)
        self._casing, self._letters = spec.casing, spec.letters
        self._corpus._require_text("annotating needs the text, and this run had only n-grams")
        self._tagged = self._corpus._without_extra
        self.document = read_tagged(folder, self._tagged)
        self.text = RunText(self.document.sentences)
        self.file, self.tagset = LabelFile(folder, self.text, encoding), Tagset(folder, encoding)
        self._last_prior: tuple[object, Prior | None] = None, None  # and what it was made from
        self._limits = Limits()
        self.lesson: Learned | None = None
        self._learned_from = Imported({}, {})
        self.tagger: LearnedTagger | None = None  # the lesson as it is saved, if it is
        self._headwords = Headwords(folder, self._corpus, self._casing, self.tagset, encoding)

    def answers(self) -> Imported:
        return Imported(self.file.read(), read_sentences(self.folder))

    def declare(self, tags: Iterable[str]) -> None:
        self.tagset.declare(tags, answers := self.answers().answers)
        self._headwords.warn_of_other_tags([tag for tag, _ in answers])

    def add_dictionary(self, dictionary: DictionarySource) -> int:
        """Keep a dictionary in place of any earlier one, and return how many words are used."""
        with self.file.locked():
            used, count = used_tags(self.file.read()), self._headwords.replace(dictionary)
        self._headwords.warn_of_other_tags(used)
        return count

    def learn(self, guess: bool = False) -> None:
        """Learn a tagger from the saved answers and dictionary, and save it in the run.

        With no answers, a guess still makes the suggestions. It becomes the run's tagger only if
        `guess` asks for that, or has done so before.
        """
        with self.file.locked():
            given, digest = self.answers(), digest_of_answers(self.folder)
            entries = self._headwords.read()
        self.tagset.check(given.answers)
        labels = _with_answers(dict(sorted(given.labels.items())))
        offered = self.tagset.guessable([tag for tag, _ in given.answers])
        if guess and not offered:
            raise InputError(f"{ONLY_UPOS}, and this run has others. --tags UPOS goes back to them")
        if guess and (tokens := len(self._corpus.words)) < FEWEST_TOKENS:
            message = f"a guess needs about {FEWEST_TOKENS:,} tokens, and the text has {tokens:,}"
            warnings.warn(message, stacklevel=3)
        answered, lesson = self._answered(labels, given.sentences), None
        limits = limits_of(answered, entries, offered, self._corpus, self._casing)
        with one_blas_thread():
            if (prior := self._prior(offered, entries)) or answered:
                lesson = learn(
                    self._examples(labels, given.sentences), self._features,
                    np.fromiter(labels, np.int64), self._is_untagged(limits), prior,
                    [*offered, *tags_of(entries)],
                )  # fmt: skip
        self.lesson, self._limits, self._learned_from = lesson, limits, given
        if not lesson or not (answered or entries or guess or is_guess(self.folder)):
            self.tagger = None
            if is_guess(self.folder):
                warnings.warn(f"{ONLY_UPOS}, so the run no longer has a guess", stacklevel=3)
            with explained(self.folder):
                (self.folder / TAGGER).unlink(missing_ok=True)
            return
        self._digest, self.tagger = digest, LearnedTagger(
            self._corpus, self._casing, self._clusterings, lesson.classifier,
            answered, lesson.estimate, limits,
        )  # fmt: skip
        write_tagger(self.tagger, self.folder, digest)

    def choose(self, count: int) -> Labels:
        """Choose new questions, without adding them to the file."""
        asked, lesson = np.fromiter(self.file.read(), np.int64), self.lesson
        if not count:
            return {}
        first = self._of_unasked_kinds(asked)[:count]
        asked, count = np.append(asked, first).astype(np.int64), count - len(first)
        with one_blas_thread():
            tokens = choose(self._features, asked, lesson and lesson.probabilities, count).tolist()
        checks = dict.fromkeys(first, False)
        checks.update(zip(tokens, are_checks(len(asked), len(tokens)).tolist(), strict=True))
        return {t: Label.new(self.text, t, self.suggestion(t), checks[t]) for t in checks}

    def append(self, questions: Labels) -> None:
        """Add questions to labels.tsv.

        They change the file's digest, so a tagger that was up to date is saved with the new one.
        """
        with self.file.locked():
            was_current = self.tagger and self._digest == digest_of_answers(self.folder)
            with self.file.editing() as labels:
                labels |= {
                    token: label for token, label in questions.items() if token not in labels
                }
            if self.tagger and was_current and questions:
                self._digest = digest_of_answers(self.folder)
                write_tagger(self.tagger, self.folder, self._digest)

    def suggestion(self, token: int) -> str:
        """Return the likeliest allowed tag of a token, or "" if nothing has been learned."""
        if not (lesson := self.lesson):
            return ""
        tags, word = lesson.classifier.tags, self._corpus.vocabulary[self._tagged.words[token]]
        is_allowed = self._limits.scores([word], tags)[0, :-1] == 0
        chances = np.where(is_allowed, lesson.probabilities[token, :-1], -1)
        return tags[chances.argmax()] if is_allowed.any() else ""

    def remark(self) -> str:
        """Say which of the text's tokens the tagger leaves without a tag, if any."""
        kinds = self._kinds[self._is_untagged(self._limits)].tolist() if self.tagger else []
        return describe_untagged(kinds, len(self._kinds)) if kinds else ""

    def trend(self) -> Trend:
        """Estimate how the accuracy of the last lesson rose, with the rows in the file's order."""
        if not self.lesson:
            return {}
        labels = _with_answers(self._learned_from.labels)
        examples = self._examples(labels, self._learned_from.sentences)
        tokens, prior = np.fromiter(labels, np.int64), self._last_prior[1]
        with one_blas_thread():
            return trend_of(self.lesson, examples, tokens, self._features, prior)

    def doubts(self) -> list[Doubt]:
        """List the unreviewed answers, from the one that the others contradict most."""
        labels, sentences = _with_answers(self.file.peek()), read_sentences(self.folder)
        if not (labels or sentences):
            return []
        examples = self._examples(labels, sentences)
        with one_blas_thread():
            doubts = doubts_of(examples, self.text, list(labels), sentences)
        return [d for d in doubts if d.token is None or not labels[d.token].is_reviewed]

    def record(
        self, token: int, tag: str, question: Label | None = None, is_reviewed: bool = False
    ) -> None:
        """Save an answer. question: its row, in case the file has none yet."""
        where = "token {1} of sentence {0}".format(*self.text.place(token))
        check_spelling(tag, where)
        with self.file.editing() as labels:
            if is_answer(tag):
                self.tagset.check([(tag, where)], used_tags(labels))
            label = labels.get(token) or question or Label.new(self.text, token)
            labels[token] = label.with_tag(tag, is_reviewed)

    def add(self, source: Source, format: str | None) -> int:
        """Import answers, which replace any that differ, and return how many the source has."""
        used = [tag for tag, _ in self.answers().answers]
        with tokenizing(self._letters, self._corpus._ids):
            new = read_answers(source, self.text, self._encoding, format, self.tagset.choices(used))
        self.tagset.check(new.answers, used)
        self._headwords.warn_of_other_tags([*used, *(tag for tag, _ in new.answers)])
        with self.file.editing() as labels:
            self._set_aside(labels, new.labels)
            for token, label in new.labels.items():
                if (old := labels.get(token, label._replace(tag=""))).tag != label.tag:
                    origin = {SOURCE: label.cells[SOURCE]} if SOURCE in label.cells else {}
                    labels[token] = Label(label.tag, {**old.cells, **origin})
            if new.sentences:
                sentences = read_sentences(self.folder)
                for words, tags in new.sentences.items():
                    sentences.setdefault(words, {}).update(tags)
                write_sentences(self.folder, sentences)
        if others := sum(map(len, new.sentences.values())):
            warnings.warn(
                f"{others:,} of the answers are in sentences that the run's text lacks. They are "
                f"learned too, and kept in {self.folder / SENTENCES}",
                stacklevel=3,
            )
        return len(new.answers)

    def _set_aside(self, labels: Labels, new: Labels) -> None:
        """Keep a copy of the answers that new ones replace, and warn."""
        differing = (
            labels[t] for t, label in new.items() if t in labels and labels[t].tag != label.tag
        )
        if replaced := [old for old in differing if is_answer(old.tag)]:
            self.file.set_aside([cells_with_tag(old) for old in replaced])
            warnings.warn(
                f"the new answers replace {len(replaced):,} earlier ones, the first at "
                f"{replaced[0].where}. Those are kept in {self.folder / REMOVED}",
                stacklevel=4,
            )

    def _is_untagged(self, limits: Limits) -> NDArray[np.bool_]:
        """Return [tokens] whether each is of an untaught kind, and not in the dictionary."""
        is_listed = np.array([word in limits.listed for word in self._corpus.vocabulary])
        return np.isin(self._kinds, list(limits.untagged)) & ~is_listed[self._tagged.words]

    def _of_unasked_kinds(self, asked: NDArray) -> list[int]:
        """List a token of the commonest word of each untagged kind that has had no question."""
        kinds = self._limits.untagged - {*self._kinds[asked].tolist()} if self.lesson else set()
        counts = self._corpus.frequencies[self._tagged.words]
        present = sorted(kind for kind in kinds if kind in self._kinds)
        return [int(np.argmax(counts * (self._kinds == kind))) for kind in present]

    def _examples(self, labels: Labels, sentences: Sentences) -> Examples:
        rows = [self._features.rows(np.fromiter(labels, np.int64))]
        tags, places = [label.tag for label in labels.values()], list(map(self.text.place, labels))
        counts = Counter(sentence for sentence, _ in places)
        is_chosen = [
            not label.is_check and counts[sentence] < len(self.text.sentences[sentence - 1])
            for label, (sentence, _) in zip(labels.values(), places, strict=True)
        ]
        if sentences:
            other = Corpus.from_sentences(self._casing.apply(sentences, self._corpus._ids))
            starts = np.cumsum(other.lengths) - other.lengths
            tokens = [
                start + i
                for start, answers in zip(starts, sentences.values(), strict=True)
                for i in answers
            ]
            vectors = self._lexicon.vectors_of(Document(NumberedText.of(sentences), {}))
            rows.append(self._lexicon.features(other, vectors).rows(np.array(tokens)))
            tags += [tag for answers in sentences.values() for tag, _ in answers.values()]
            is_chosen += [True] * len(tokens)  # they may be easier or harder than the run's text
        return Examples(sparse.vstack(rows, "csr"), tags, np.array(is_chosen))

    def _answered(self, labels: Labels, sentences: Sentences) -> list[Answered]:
        by_sentence = defaultdict[int, dict[int, str]](dict)
        for token, label in labels.items():
            sentence, position = self.text.place(token)
            by_sentence[sentence - 1][position - 1] = label.tag
        others = [
            Answered(words, 0, {position: tag for position, (tag, _) in answers.items()})
            for words, answers in sentences.items()
        ]
        return others + [Answered(*self._copies[n], tags) for n, tags in by_sentence.items()]

    @cached_property
    def _copies(self) -> list[tuple[tuple[str, ...], int]]:
        return list(numbered_copies(self.text.sentences))

    @cached_property
    def _clusterings(self) -> WordClusterings:
        return clusterings_of(self.folder, self._corpus, self._chains, self._progress)

    @cached_property
    def _lexicon(self) -> FeatureExtractor:
        return FeatureExtractor(self._corpus, self._clusterings)

    @cached_property
    def _features(self) -> TokenFeatures:
        encoded = self._tagged._encoded
        vectors = encoded.vectors if encoded and encoded.weight else None
        return self._lexicon.features(self._tagged, vectors)

    @cached_property
    def _kinds(self) -> NDArray[np.str_]:
        """Whether each token is a "word", a "number" or "punctuation"."""
        return np.array(list(map(shape_of, self._corpus.vocabulary)))[self._tagged.words]

    def _prior(self, guessable: list[str], entries: Entries) -> Prior | None:
        """Return the weights from the guess and the dictionary, made again only if those change."""
        if self._last_prior[0] != (guessable, entries):
            prior = None
            if guessable:
                inputs = self.folder, self._corpus, self._clusterings, self._features
                prior = guess_of(*inputs, guessable, self._encoding)
            if entries:
                prior = prior_of(entries, self._corpus, self._features, prior)
            self._last_prior = (guessable, entries), prior
        return self._last_prior[1]


def _with_answers(labels: Labels) -> Labels:
    return {token: label for token, label in labels.items() if is_answer(label.tag)}


def used_tags(labels: Labels) -> list[str]:
    return [label.tag for label in labels.values() if is_answer(label.tag)]
