"""From what the user names as a text to the corpus that a model is fitted to."""

from typing import NamedTuple

import numpy as np

from ppl_pos.corpus.casing import Case, Casing
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.document import Document
from ppl_pos.corpus.ngrams.reading import read_ngrams
from ppl_pos.corpus.reading import Source, read
from ppl_pos.errors import InputError
from ppl_pos.runtime.display import shortened

LONGEST_WORD = 100_000  # characters


class TrainingText(NamedTuple):
    document: Document  # as it was written, with its gold tags
    casing: Casing
    corpus: Corpus  # as the model sees it
    description: str  # of how it was read


def read_training_text(
    source: Source, encoding: str | None, format: str | None, case: Case
) -> TrainingText:
    if ngrams := read_ngrams(source, encoding, format, case):
        listed = Document.from_sentences([word] for word in ngrams.corpus.vocabulary)
        text = TrainingText(listed, ngrams.casing, ngrams.corpus, ngrams.description)
    else:
        document = read(source, encoding, format)
        casing = Casing.learn(case, document.sentences)
        corpus = document.as_corpus(casing.apply(document.sentences))
        text = TrainingText(document, casing, corpus, _describe(document))
    _check_words(text.corpus)
    return text


def _describe(document: Document) -> str:
    """With the first sentence, in which a misreading shows at a glance."""
    how = document.describe()
    return how and f"{how}. First sentence: {shortened(' '.join(document.sentences[0]), 80)}"


def _check_words(corpus: Corpus) -> None:
    longest = max(corpus.vocabulary, key=len)
    if len(longest) > LONGEST_WORD:
        token = np.argmax(corpus.words == corpus._ids[longest])
        sentence = np.searchsorted(np.cumsum(corpus.lengths), token, side="right") + 1
        raise InputError(
            f"sentence {sentence} has a word of {len(longest):,} characters, which starts "
            f"{longest[:20]!r}, and the limit is {LONGEST_WORD:,}. Is the text tokenized?"
        )
