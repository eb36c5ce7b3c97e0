"""Exporting more classes than a run has, nested in its own."""

from collections import Counter
from itertools import combinations, pairwise

import numpy as np
import pytest
from helpers import ROOT
from scipy.special import xlogy

import ppl_pos
from ppl_pos import InputError

RNG = np.random.default_rng(0)
TEXT = [[f"w{n}" for n in RNG.zipf(1.3, 6) % 14] for _ in range(150)]


@pytest.fixture(scope="module")
def run():
    return ppl_pos.fit(TEXT, 3, model="exchange", chains=1, progress=False)


def paths_of(run, num_tags=None):
    rows = map(str.split, run._exported("paths", num_tags)[""].splitlines())
    return {word: path for path, word, _ in rows}


def likelihood(class_of):
    classes = [class_of.get(word) for words in TEXT for word in ("", *words)]
    pairs, sizes = Counter(pairwise([*classes, None])), Counter(classes)
    return sum(xlogy(n, n) for n in pairs.values()) - 2 * sum(xlogy(n, n) for n in sizes.values())


@pytest.mark.parametrize("num_tags", [3, 4, 9, 14])
def test_the_leaves_fill_the_number_and_lie_under_the_runs_classes(run, num_tags):
    coarse, fine = paths_of(run), paths_of(run, num_tags)
    assert fine.keys() == coarse.keys() and all(fine[w].startswith(coarse[w]) for w in coarse)
    assert len(set(fine.values())) == num_tags
    assert sum(2.0 ** -len(path) for path in set(fine.values())) == 1  # a full tree


def test_the_merger_is_the_likeliest_within_a_class(run):
    coarse = paths_of(run)
    alone = {word: word for word in coarse}
    within = [
        likelihood(alone | {a: b}) for a, b in combinations(coarse, 2) if coarse[a] == coarse[b]
    ]
    assert likelihood(paths_of(run, 13)) == pytest.approx(max(within))


def test_spellings_of_one_word_stay_together():
    text = [[words[0].upper(), *words[1:]] for words in TEXT]
    paths = paths_of(ppl_pos.fit(text, 3, model="brown", case="lower", progress=False), 14)
    assert len(paths) > 14 and all(path == paths[word.lower()] for word, path in paths.items())


def test_fit_names_the_command_when_classes_stay_empty(ppl, tmp_path):
    (tmp_path / "text").write_text("\n".join(map(" ".join, TEXT)))
    printed = ppl("fit", "text", "--tags", 12, "--sweeps", 20, "--chains", 1, "--out", "r")[1]
    (line,) = (line for line in printed.splitlines() if "ppl-pos export" in line)
    listed = ppl(*line.partition("ppl-pos ")[2].split())[1]
    assert len({row.split()[0] for row in listed.splitlines()}) == 12
    assert ppl("export", "r", "--tags", 12, "--out", "classes")[0] == 0
    assert set((tmp_path / "classes").read_text().split()[1::2]) == set(map(str, range(2, 14)))


@pytest.mark.parametrize(
    ("format", "num_tags", "fault"),
    [
        ("paths", 2, "cannot split 3 classes of 14 words into 2"),
        ("mkcls", 15, "cannot split 3 classes of 14 words into 15"),
        ("paths", 4.5, "tags must be an integer"),
        ("tagger", 5, "mkcls and paths, not 'tagger'"),
        ("dictionary", 5, "mkcls and paths, not 'dictionary'"),
    ],
)
def test_what_cannot_be_split_is_refused(run, format, num_tags, fault, tmp_path):
    with pytest.raises(InputError, match=fault):
        run.export(tmp_path / "out", format=format, num_tags=num_tags)


def test_a_run_from_counts_is_refused():
    with pytest.raises(InputError, match="keeps no bigrams"):
        paths_of(ppl_pos.load(ROOT / "tests/released/format-3-counts"), 6)
