"""Which pairs of words the aligner learns, and what becomes of the others."""

import numpy as np
import pytest
from helpers import SENTENCES

from ppl_pos import InputError
from ppl_pos.alignment import Aligner, bitext, pairs, screening
from ppl_pos.alignment.bitext import read_bitext
from ppl_pos.alignment.pairs import Sides

LINES = [f"{' '.join(words)} ||| {' '.join(w[::-1].upper() for w in words)}" for words in SENTENCES]
BITEXT = read_bitext(LINES, None, "keep")
SIDES = Sides.of(BITEXT)
TRANSLATIONS = {(word, word[::-1].upper()) for word in SIDES.source.forms}


def likely(dictionary=(), most=10**6):
    found = screening.likely_pairs(SIDES, dictionary, most).tocoo()
    return {
        (SIDES.source.forms[s], SIDES.target.forms[t]) for s, t in zip(*found.coords, strict=True)
    }


@pytest.mark.parametrize("parts", [1, 2])
def test_translations_are_kept_and_most_other_pairs_are_not(parts, monkeypatch):
    cells = sum(len(words) ** 2 for words in SENTENCES)
    monkeypatch.setattr(pairs, "_CELLS_IN_PART", cells // parts + 1)
    assert len(SIDES.parts()) == parts
    assert likely() >= TRANSLATIONS and len(likely()) < SIDES.cooccurrences().nnz / 2


def test_the_listed_and_the_most_often_linked_pairs_fill_the_room():
    listed = next(pair for s, t in BITEXT if (pair := (s[0], t[-1])) not in likely())
    assert likely([listed, ("no", "such")], len(TRANSLATIONS) + 1) == TRANSLATIONS | {listed}


def test_a_line_alone_has_the_posteriors_that_it_has_among_others():
    aligner = Aligner.fit(LINES, case="keep", features="prefix", kappa=1, sweeps=1, progress=False)
    assert aligner.settings["screen"]
    new = read_bitext(["the dogsled ||| EHT SGOD", "dogsled a ||| SGODS A STAC"], None, "keep")
    lines = [*new, *BITEXT]
    together = aligner._translations.posteriors(Sides.of(lines))
    alone = [aligner._translations.posteriors(Sides.of([line])) for line in lines[:5]]
    for whole, parts in zip(together, zip(*alone, strict=True), strict=True):
        joined = np.concatenate(parts)
        assert np.allclose(joined, whole[: len(joined)], 1e-9, 0)


@pytest.mark.matrix
def test_a_baseline_is_screened_only_on_a_large_text(monkeypatch):
    options = {"features": "none", "sweeps": 2, "progress": False}
    whole = Aligner.fit(LINES, **options)
    monkeypatch.setattr(screening, "_FEW_CELLS", 100)
    screened = Aligner.fit(LINES, **options)
    assert (whole.settings["screen"], screened.settings["screen"]) == (False, True)
    assert screened.align(LINES) == [[(i, i) for i in range(len(words))] for words in SENTENCES]


@pytest.mark.parametrize(
    ("limit", "message"),
    [("MOST_LINES", "has 3 lines, and the limit is 2"), ("MOST_WORDS", "has 5 words, and the")],
)
def test_a_text_past_the_limit_is_refused_before_it_is_parsed(limit, message, monkeypatch):
    monkeypatch.setattr(bitext, limit, 2)
    with pytest.raises(InputError, match=message):
        Aligner.fit(["a ||| b", "c ||| d", "broken"])


def test_a_swapped_dictionary_is_reported(monkeypatch):
    monkeypatch.setattr(screening, "_BYTES_WITH_FEATURES", 1e15)  # so that nothing is fitted
    with pytest.warns(UserWarning, match="of 0 of .* but of 1 if"), pytest.raises(InputError):
        Aligner.fit(["house ||| casa"], dictionary=[("Casa", "house")], screen=False)


def test_a_templates_error_names_the_pair():
    with pytest.raises(TypeError, match=r"template <lambda> was given Pair\(given=None, word=None"):
        Aligner.fit(["house ||| casa"], features=[lambda pair: len(pair.word)], progress=False)
