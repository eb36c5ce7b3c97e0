"""A run as one HTML page, and as a card for a notebook.

The words and sentences that the page's script searches are packed into a bounded size.
"""

import base64
import gzip
import io
import json
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.analysis.diagnostics import FEWEST_DRAWS
from ppl_pos.analysis.differences import (
    LEAST_DOUBT,
    differences,
    disputed_classes,
    distinct,
    doubtful_words,
)
from ppl_pos.analysis.metrics import score_labelled, score_tags
from ppl_pos.analysis.profiles import (
    MOST_SHOWN,
    ClassMap,
    class_labels,
    gold_shares,
    transition_shares,
    typical_endings,
)
from ppl_pos.corpus.document import Document
from ppl_pos.corpus.numbered_text import NumberedText
from ppl_pos.hmm.scoring import class_bigrams_of
from ppl_pos.runtime.display import shortened, writing_direction

if TYPE_CHECKING:
    from ppl_pos import Run

MOST_BYTES = 7_000_000  # which leaves room for the tables and figures in 10 MB
MOST_TOKENS = 1_500_000
MOST_WORDS = 300_000

_PASSAGE = 160  # tokens
_LONGEST_SENTENCE = 500  # a longer one is cut, so that a text without stops can be sampled too


def packed(content: Callable[[int, int], dict[str, Any]], tokens: int, words: int) -> str:
    """Return gzipped JSON in base 64, with as much of the text and its words as fits.

    content: takes the largest numbers of tokens and of words that it may hold.
    """
    tokens, words = min(tokens, MOST_TOKENS), min(words, MOST_WORDS)
    while True:
        text = json.dumps(
            content(tokens, words),
            ensure_ascii=False,
            separators=(",", ":"),
            default=np.ndarray.tolist,
        )
        result = base64.b64encode(gzip.compress(text.encode(), 4, mtime=0)).decode()
        if len(result) <= MOST_BYTES or not words:
            return result
        share = 0.9 * MOST_BYTES / len(result)
        tokens, words = int(share * tokens), int(share**0.5 * words)


def sampled_text(text: NumberedText, columns: dict[str, NDArray], most: int) -> dict[str, Any]:
    """Return random passages in the text's order, with `most` tokens or a passage more.

    A token is the number of an entry, which is a written form with a value in each column. The
    commonest entries come first, since small numbers pack best.

    columns: [tokens] each.
    """
    firsts = np.repeat(np.cumsum(text.lengths, dtype=np.int64) - text.lengths, text.lengths)
    places = np.arange(len(text.ids))
    into = (places - firsts) % _LONGEST_SENTENCE
    _, passage, sizes = np.unique(
        (places - into) // _PASSAGE, return_inverse=True, return_counts=True
    )
    shuffled = np.random.default_rng(0).permutation(len(sizes))
    count = np.searchsorted(np.cumsum(sizes[shuffled]), most) + 1
    kept = np.flatnonzero(np.isin(passage, shuffled[:count]))

    entry = text.ids[kept].astype(np.int64)
    for values in columns.values():
        entry = np.unique(entry * (int(values.max()) + 1) + values[kept], return_inverse=True)[1]
    _, example, counts = np.unique(entry, return_index=True, return_counts=True)
    order = np.argsort(-counts, stable=True)
    examples = kept[example[order]]
    return {
        "entries": {name: values[examples] for name, values in columns.items()},
        "forms": [text.forms[form] for form in text.ids[examples].tolist()],
        "tokens": np.argsort(order)[entry],
        "sentences": np.diff(np.flatnonzero(into[kept] == 0), append=len(kept)),
        "passages": sizes[np.sort(shuffled[:count])],
        "total": len(text.ids),
    }


_SURE = 0.995  # a confidence that the page would round to 1
# The lengths of the page's lists.
_UNCERTAIN_WORDS = 25
_GROUPS = 15
_TOP_WORDS = 15
_NEIGHBOURS = 5
_NEAREST = 8
_CANDIDATES = 2000  # the commonest words, among which the nearest are sought


def card(run: "Run") -> str:
    """Return the HTML that shows a run in a notebook."""
    return _render("card.html", run, top_words=run.top_words(8), most_shown=MOST_SHOWN)


def page(run: "Run", document: Document, sentences: bool = True) -> str:
    """Return the report. document: the run's own text. sentences: whether to show that text."""
    corpus, of_text = run.corpus, run._text_classes
    # The vocabulary has equally frequent words in the text's order, which would give that away.
    words = run.words().assign(id=range(len(corpus.vocabulary))).reset_index()
    words = words.sort_values(["tokens", "word"], ascending=[False, True], ignore_index=True)
    ids, spellings = words["id"].to_numpy(), words["word"].tolist()
    ranks = np.argsort(ids)
    classes = _Labelling(run._words_by_class[ids], run._class_bigrams, of_text, spellings)
    labels = classes.labels = class_labels(run.class_names, classes.top_words)
    schemes, learned = {"class": classes}, None
    if run._annotations.tagger:
        schemes["tag"], learned = _learned_tags(run, document, ranks, spellings, labels)
    has_doubt = bool(run.confidence.min() < _SURE)  # one hard clustering has none to show
    has_text = sentences and corpus._has_context
    nearest = run._nearest.among_first(ids[:MOST_WORDS], _CANDIDATES, _NEAREST)

    def content(most_tokens: int, most_words: int) -> dict[str, Any]:
        listed = words.head(max(most_words, _CANDIDATES))
        doubts = listed[["confidence", "rival", "rival_probability"]].astype(float).round(2)
        columns = {"word": ranks[corpus.words[: len(of_text)]]}
        columns |= {name: scheme.of_tokens for name, scheme in schemes.items()}
        return {
            "words": listed[["word", "tokens"]].to_dict("list"),
            "types": len(words),
            "doubts": doubts.to_dict("list") if has_doubt else None,
            "nearest": nearest[: len(listed)],
            "candidates": _CANDIDATES,
            "schemes": {name: scheme.content(len(listed)) for name, scheme in schemes.items()},
            "text": sampled_text(document.text, columns, most_tokens) if has_text else None,
        }

    return _render(
        "report.html",
        run,
        classes=classes,
        labels=labels,
        disputed=disputed_classes(run.verdict, run._chains, corpus, len(labels)),
        sureness=np.bincount(run.classes, run.confidence * corpus._weights, len(labels)),
        has_doubt=has_doubt,
        has_text=has_text,
        sentences=sentences,
        content=packed(content, len(of_text), len(words)),
        transitions=transition_shares(run._class_bigrams, labels),
        gold={
            column: (score_labelled(of_text, tags), gold_shares(of_text, tags, labels))
            for column, tags in document.gold.items()
        },
        learned=learned,
        is_current=run._annotations.is_current,
        likely=run._likely_tags,
        most_shown=MOST_SHOWN,
        **_uncertain_words(run, ranks, spellings),
        **_convergence(run),
    )


class _Labelling:
    """The classes or the learned tags of the text, which the page shows in the same way."""

    def __init__(
        self,
        counts: sparse.csr_array,
        bigrams: sparse.csr_array,
        of_tokens: NDArray,
        spellings: list[str],
    ) -> None:
        """counts: [spellings, groups]. bigrams: of the groups, with the boundary last."""
        self.of_tokens, self._bigrams, self.map = of_tokens, bigrams, ClassMap(bigrams)
        self.labels: Sequence[str] = ()
        self.sizes, self.hues = counts.sum(axis=0), self.map.hues()
        self.members = _largest_first(counts.T)
        self.top_words = [[spellings[w] for w in words[:_TOP_WORDS]] for words, _ in self.members]
        seen = np.flatnonzero(counts.sum(axis=1))
        usual = counts.argmax(axis=1)[seen].tolist()
        self.endings = typical_endings([spellings[w] for w in seen], usual, counts.shape[1])

    def content(self, listed: int) -> dict[str, Any]:
        """Return what the script needs, with only the first `listed` words."""

        def commonest(table: sparse.sparray) -> list:
            return [
                (groups[:_NEIGHBOURS], (counts[:_NEIGHBOURS] / counts.sum(dtype=float)).round(3))
                for groups, counts in _largest_first(table)[:-1]
            ]

        return {
            "labels": self.labels,
            "hues": self.hues,
            "members": [(words[words < listed], n[words < listed]) for words, n in self.members],
            "before": commonest(self._bigrams.T),
            "after": commonest(self._bigrams),
        }


def _largest_first(table: sparse.sparray) -> list[tuple[NDArray, NDArray]]:
    """Return each row's columns and their values. A tie goes to the earlier column."""
    rows = sparse.csr_array(table).tocoo()
    rows.eliminate_zeros()
    order = np.lexsort((rows.col, -rows.data, rows.row))
    ends = np.searchsorted(rows.row[order], np.arange(1, table.shape[0]))
    return [(rows.col[part], rows.data[part]) for part in np.split(order, ends)]


def _learned_tags(
    run: "Run", document: Document, ranks: NDArray, spellings: list[str], labels: list[str]
) -> tuple[_Labelling, dict[str, Any]]:
    """Return the tagger's labelling of the text, and the values for its part of the page."""
    tagger = run._annotations.tagger
    assert tagger
    tagged, tags = tagger.tag(document, warn=False), tagger.tables.labels
    names, words = tagger.names(tagged), ranks[run.corpus.words[: document.num_tokens]]
    counts = sparse.csr_array((np.ones_like(words), (words, tagged.tags)), (len(ranks), len(tags)))
    bigrams = class_bigrams_of(run._text, tagged.tags.astype(np.int32), len(tags))
    scheme = _Labelling(counts, bigrams, tagged.tags, spellings)
    scheme.labels = [*tagger.tags, "untagged"][: len(tags)]
    return scheme, {
        "title": "Learned tags" if tagger.estimate.answers else "Guessed tags",
        "estimate": tagger.estimate,
        "scheme": scheme,
        "order": np.argsort(-scheme.sizes, stable=True)[: np.count_nonzero(scheme.sizes)],
        "answers": Counter(tag for each in tagger.answered for tag in each.tags.values()),
        "sureness": np.bincount(tagged.tags, tagged.confidence, len(tags))[: len(tagger.tags)],
        "accuracy": {
            name: score_tags(names, gold).accuracy for name, gold in document.gold.items()
        },
        "shares": gold_shares(run._text_classes, names, labels),
    }


def _uncertain_words(run: "Run", ranks: NDArray, spellings: list[str]) -> dict[str, Any]:
    """Return the values for the part of the page on doubtful words and disputed groups."""
    chains, corpus = run._chains, run.corpus
    found = differences(chains, corpus)
    doubtful = doubtful_words(corpus, chains, run._uncertainty.marginals, found)
    return {
        "uncertain": doubtful.head(_UNCERTAIN_WORDS).to_dict("records"),
        "groups": [
            (group, in_chains, [spellings[word] for word in np.sort(ranks[group.words])[:8]])
            for group, in_chains in distinct([d for d in found if d.is_group], _GROUPS)
        ],
        "has_context": corpus._has_context,
        "least_doubt": LEAST_DOUBT,
    }


def _convergence(run: "Run") -> dict[str, Any]:
    """Return the figures and tables for the part of the page on convergence."""
    from ppl_pos.analysis import plots  # which takes a second, and a card does without

    chains, draws = run.posterior["sample_stats"]["lp"].shape
    sampled = draws >= FEWEST_DRAWS
    table = run.diagnostics() if sampled else pd.DataFrame()
    in_array = np.array(["[" in name for name in table.index], bool)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # ArviZ's, of a trace that never moves
        figures = {
            "progress": plots.plot_progress(run),
            "traces": plots.plot_traces(run) if sampled else None,
            "ranks": plots.plot_ranks(run) if sampled and chains > 1 else None,
        }
    images = {name: _image(figure) for name, figure in figures.items() if figure}
    return {"images": images, "scalars": table[~in_array], "arrays": table[in_array]}


def _image(figure: Any) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=140, metadata={"Software": None})
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"


def _render(template: str, run: "Run", **values: Any) -> str:
    sizes = run._class_sizes
    return _environment().get_template(template).render(run=run, sizes=sizes, **values)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "short": shortened,
        "grouped": "{:,}".format,
        "percent": "{:.0%}".format,
        "figure": _figure,
        "direction": writing_direction,
    }
    return environment


def _figure(value: float) -> str:
    return "" if np.isnan(value) else f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
