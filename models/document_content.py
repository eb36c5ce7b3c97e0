"""Content states that vary by document, after Moon, Erk and Baldridge (2010).

The first states are for content words, and have flatter emissions than those for function words.
Each document has its own transitions. They back off to the whole text's, where the paper multiplies
those by the document's shares of the content states.
"""

import numpy as np

from ppl_pos import Corpus
from ppl_pos import measures as m
from ppl_pos.measures import TAG, pitman_yor, sample


def document_content(corpus: Corpus, num_tags: int, content: int = 5) -> None:
    unigram = pitman_yor("unigram", m.uniform_tags(num_tags))
    bigram = pitman_yor("bigram", unigram, given=[TAG[-1]])
    by_document = pitman_yor("by_document", bigram, given=[TAG[-1], corpus.covariate("document")])

    is_function = TAG[0].map(np.arange(num_tags) >= min(content, num_tags - 1))
    per_word = np.array([0.1, 0.0001])  # the paper's symmetric Dirichlet priors
    emission = pitman_yor(
        "emission",
        m.uniform_words(corpus),
        given=[TAG[0]],
        discount=0.0,
        concentration=per_word * len(corpus.vocabulary),
        per=is_function,
    )

    tags = sample("tags", m.TagSequence(by_document, corpus.lengths))
    sample("words", m.Emission(emission, tags), obs=corpus.words)
