"""From what the user names as a text to the corpus that a model is fitted to."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ppl_pos.corpus.casing import Case, Casing
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.covariates import NO_VALUE
from ppl_pos.corpus.document import Document
from ppl_pos.corpus.ngrams.files import read_ngrams
from ppl_pos.corpus.numbered_text import NumberedText
from ppl_pos.corpus.reading import PathLike, Source, read, streamable
from ppl_pos.corpus.tokenizer import checked_letters, tokenizing
from ppl_pos.errors import InputError
from ppl_pos.runtime.display import shortened

LONGEST_WORD = 100_000  # characters


class TrainingText(NamedTuple):
    """The text of a fit, both as it was written and as the model sees it."""

    document: Document  # as it was written, with its gold tags, and without any extra text
    casing: Casing
    corpus: Corpus  # as the model sees it
    description: str  # of how it was read
    letters: str = ""  # the signs that the tokenizer took for letters
    by_line: bool = False  # whether it was prose with a sentence on each line

    def encoded(
        self, encoder: PathLike | None, device: str | None, progress: bool
    ) -> "TrainingText":
        """Return the text with vectors from an encoder, if one is given."""
        if encoder is None:
            return self
        return self._replace(corpus=self.corpus._with_encoder(encoder, device, progress))


def read_training_text(
    source: Source,
    encoding: str | None,
    format: str | None,
    case: Case,
    extra: Source | None = None,
    extra_format: str | None = None,
    letters: str | None = None,
) -> TrainingText:
    """Read a text or n-grams for a fit, with any extra text, and fold its capitals."""
    with tokenizing(letters):
        text = _read(source, encoding, format, case, extra, extra_format)
    _check_words(text.corpus)
    letters = checked_letters(text.letters + (letters or ""))
    return text._replace(letters=letters, by_line=format == "prose-lines")


def _read(
    source: Source,
    encoding: str | None,
    format: str | None,
    case: Case,
    extra: Source | None,
    extra_format: str | None,
) -> TrainingText:
    if extra is None and extra_format is not None:
        raise InputError("--extra-format is the format of --extra, and there is no extra text")
    if ngrams := read_ngrams(source, encoding, format, case):
        if extra is not None:
            raise InputError("n-grams cannot take extra text: count it together with the rest")
        listed = Document.from_sentences([word] for word in ngrams.corpus.vocabulary)
        text = TrainingText(
            listed, ngrams.casing, ngrams.corpus, ngrams.description, ngrams.letters
        )
    elif extra is None:
        document = read(source, encoding, format)
        casing = Casing.learn(case, document.text)
        text = TrainingText(document, casing, document.as_corpus(casing), _describe(document))
    else:
        document = read(source, encoding, format)
        text = _with_extra(document, _read_extra(extra, encoding, format, extra_format), case)
    return text


def _read_extra(
    source: Source, encoding: str | None, of_text: str | None, format: str | None
) -> Document:
    """Read the extra text, with any advice on --format turned into --extra-format."""
    inherited = of_text if format is None and streamable(source) else None
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            document = read(source, encoding, format or inherited)
    except InputError as error:
        why = f". It is read as {inherited}, like the text, unless you give --extra-format"
        message = str(error).replace("--format", "--extra-format") + why * bool(inherited)
        raise InputError(message) from None
    for warning in caught:
        message = str(warning.message).replace("--format", "--extra-format")
        warnings.warn(message, warning.category, stacklevel=4)
    return document


def _with_extra(document: Document, extra: Document, case: Case) -> TrainingText:
    for each, name in ((document, "text"), (extra, "extra text")):
        if not each.num_tokens:
            raise InputError(f"the {name} has no words")
        if each.encoded:
            raise InputError("with extra text, give `encoder` to fit in place of an encoded corpus")
    both = NumberedText.join([document.text, extra.text])
    casing = Casing.learn(case, both)

    def covariate(name: str) -> list[str] | None:
        parts = (document.as_corpus(casing), extra.as_corpus(casing))
        found = [(part._covariate_values(name), len(part.words)) for part in parts]
        values = [value for given, size in found for value in given or [NO_VALUE] * size]
        return values if any(given for given, _ in found) else None

    corpus = Corpus._of(casing.fold(both))
    corpus._with(_read_covariate=covariate, _num_extra=extra.num_sentences, _written=both)
    read_as = _describe(replace(extra, gold={}))
    lines = [_describe(document), f"Extra text of {extra.num_tokens:,} tokens. {read_as}".strip()]
    return TrainingText(document, casing, corpus, "\n".join(filter(None, lines)))


def _describe(document: Document) -> str:
    """Say how a text was read, with its first sentence, in which a misreading shows."""
    how = document.describe()
    first = " ".join(next(document.text.sentences(), ()))
    return how and f"{how}. First sentence: {shortened(first, 80)}"


def _check_words(corpus: Corpus) -> None:
    longest = max(corpus.vocabulary, key=len)
    if len(longest) > LONGEST_WORD:
        token = np.argmax(corpus.words == corpus._ids[longest])
        sentence = np.searchsorted(np.cumsum(corpus.lengths), token, side="right") + 1
        raise InputError(
            f"sentence {sentence} has a word of {len(longest):,} characters, which starts "
            f"{longest[:20]!r}, and the limit is {LONGEST_WORD:,}. Is the text tokenized?"
        )
