"""A run as one HTML page, and as a card for a notebook."""

import base64
import io
import warnings
from collections import Counter
from functools import cache
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np
import pandas as pd

from ppl_pos.analysis.diagnostics import FEWEST_DRAWS
from ppl_pos.analysis.differences import differences, distinct
from ppl_pos.analysis.doubts import LEAST_DOUBT, doubtful_words
from ppl_pos.analysis.metrics import score_labelled, score_tags
from ppl_pos.analysis.profiles import (
    MOST_SHOWN,
    class_labels,
    gold_shares,
    transition_shares,
    typical_endings,
)
from ppl_pos.corpus.document import Document
from ppl_pos.runtime.display import shortened

if TYPE_CHECKING:
    from ppl_pos import Run

_UNCERTAIN_WORDS = 25
_GROUPS = 15


def card(run: "Run") -> str:
    return _render("card.html", run, top_words=run.top_words(8), most_shown=MOST_SHOWN)


def page(run: "Run", document: Document) -> str:
    """document: the run's own text."""
    words, top_words, num_tags = run.words(), run.top_words(15), len(run.class_names)
    labels, of_text = class_labels(run.class_names, top_words), run._text_classes
    spellings, classes = words.index.tolist(), words["class"].tolist()
    return _render(
        "report.html",
        run,
        top_words=top_words,
        labels=labels,
        types=np.bincount(classes, minlength=num_tags),
        sureness=np.bincount(run.classes, run.confidence * run.corpus._weights, num_tags),
        endings=typical_endings(spellings, classes, num_tags),
        search={"word": spellings, "labels": labels} | words.round(2).to_dict("list"),
        transitions=transition_shares(run._class_bigrams, labels),
        gold={
            column: (score_labelled(of_text, tags), gold_shares(of_text, tags, labels))
            for column, tags in document.gold.items()
        },
        learned=_learned_tags(run, document, labels),
        likely=run._likely_tags,
        most_shown=MOST_SHOWN,
        **_uncertain_words(run),
        **_convergence(run),
    )


def _learned_tags(run: "Run", document: Document, labels: list[str]) -> dict[str, Any] | None:
    if not (tagger := run._annotations.tagger):
        return None
    tagged, corpus = tagger.tag(document, warn=False), run._text
    names, rows = tagger.names(tagged), []
    answers = Counter(tag for own in tagger.answered for tag in own.tags.values())
    for number, tag in enumerate(tagger.tags):
        own = tagged.tags == number
        words = Counter(corpus.words[own].tolist()).most_common(15)
        top = [corpus.vocabulary[word] for word, _ in words]
        rows.append((tag, answers[tag], int(own.sum()), tagged.confidence[own].sum(), top))
    return {
        "title": "Learned tags" if tagger.estimate.answers else "Guessed tags",
        "estimate": tagger.estimate,
        "rows": sorted((row for row in rows if row[2]), key=lambda row: -row[2]),
        "accuracy": {name: score_tags(names, own).accuracy for name, own in document.gold.items()},
        "shares": gold_shares(run._text_classes, names, labels),
    }


def _uncertain_words(run: "Run") -> dict[str, Any]:
    chains, corpus = run._chains, run.corpus
    found = differences(chains, corpus)
    doubtful = doubtful_words(corpus, chains, run._uncertainty.marginals, found)
    return {
        "uncertain": doubtful.head(_UNCERTAIN_WORDS).to_dict("records"),
        "groups": distinct([own for own in found if own.is_group], _GROUPS),
        "has_context": corpus._has_context,
        "least_doubt": LEAST_DOUBT,
    }


def _convergence(run: "Run") -> dict[str, Any]:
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
    }
    environment.policies["json.dumps_kwargs"] = {"ensure_ascii": False, "separators": (",", ":")}
    return environment


def _figure(value: float) -> str:
    return "" if np.isnan(value) else f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
