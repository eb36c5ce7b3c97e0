"""What lets the aligner take a large text, each against the plain way of doing it."""

import hashlib
import json
from functools import partial

import jax
import numpy as np
import pytest
from helpers import SENTENCES
from stopping import cut_off, iterations

from ppl_pos import InputError
from ppl_pos.alignment import Aligner, aligner, objective, pairs, screening, templates
from ppl_pos.alignment.bitext import read_bitext
from ppl_pos.alignment.decoding import Posteriors, links_of
from ppl_pos.alignment.objective import AgreementObjective
from ppl_pos.alignment.pairs import Sides, directions_of
from ppl_pos.alignment.program import word_aligner
from ppl_pos.runtime import memory, packed
from ppl_pos.tasks.choices import choose
from ppl_pos.tasks.training import TaskObjective, _digest

LINES = [f"{' '.join(words)} ||| {' '.join(w[::-1] for w in words)}" for words in SENTENCES[:20]]
BITEXT = read_bitext(LINES, None, "lower")
SIDES = Sides.of(BITEXT)


def lengths(pair):
    """Real values, some of which fire on one outcome alone."""
    return {"all": len(pair.word or "") / 4, str(pair): 0.5}


def test_the_host_has_the_programs_objective_and_climbs_to_its_top(monkeypatch):
    choices = choose(["default", lengths], templates.built_in({"dictionary": []}), 0.3)
    sides = Sides.of(BITEXT[:3])
    directions = directions_of(sides, sides.cooccurrences(), sides.frequencies())
    program = partial(word_aligner, directions, True, choices, True)
    with jax.enable_x64():
        ours = AgreementObjective(program, choices, directions)
        plain = TaskObjective(program, choices)
        assert ours.fingerprint() == plain.fingerprint()
        point = 0.3 * np.random.default_rng(0).normal(size=plain.origin.shape)
        for actual, expected in zip(ours.log_joint(point), plain.log_joint(point), strict=True):
            assert np.allclose(actual, expected, 1e-9, 1e-9)
        monkeypatch.setattr(objective, "_LBFGS_STEPS", 200)
        counts = ours.expect(point)[1]
        top = ours.maximize(counts, point)
        assert abs(plain.expected_log_joint(top, counts)[1]).max() < 1e-4


@pytest.mark.parametrize("direction", ["both", "forward", "reverse"])
def test_the_links_of_many_sentences_are_those_of_each(direction):
    rng, shapes = np.random.default_rng(0), [(1, 1), (7, 3), (1, 5), (4, 1), (9, 12)]
    forward = [rng.random((targets, 1 + sources)) for targets, sources in shapes]
    reverse = [rng.random((sources, 1 + targets)) for targets, sources in shapes]

    def is_joined(line, place):
        low, high = sorted([place, line.argmax()])
        return line[low : high + 1].min() >= 0.4

    def plain(forward, reverse):
        mean = (forward[:, 1:].T + reverse[:, 1:]) / 2
        is_link = {
            "both": lambda i, j: is_joined(mean[i], j) and is_joined(mean[:, j], i),
            "forward": lambda i, j: forward[j].argmax() == i + 1,
            "reverse": lambda i, j: reverse[i].argmax() == j + 1,
        }
        return [link for link in np.ndindex(mean.shape) if is_link[direction](*link)]

    cells = (np.concatenate(side, axis=None) for side in (forward, reverse))
    found = links_of(Posteriors(np.array(shapes), *cells), direction, 0.4)
    assert found == list(map(plain, forward, reverse))


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(packed, "_FEW", 4)
    monkeypatch.setattr(packed, "_IN_BLOCK", 3)
    monkeypatch.setattr(aligner, "_LONG_TEXT", 0)


def test_packed_strings_are_the_same_strings(as_if_large):
    strings = ["", "", "", "\0\1", "a b\n", "家", "\ud800", ""]
    found = packed.packed(strings)
    assert not isinstance(found, tuple) and list(found) == strings
    assert [found[index] for index in range(7, -9, -1)] == 2 * strings[::-1]


def test_a_large_fit_tells_of_each_phase_and_saves_the_same_run(tmp_path, request, capsys):
    Aligner.fit(LINES, sweeps=1, out=tmp_path / "small")
    assert not capsys.readouterr().err
    request.getfixturevalue("as_if_large")
    fitted = Aligner.fit(LINES, sweeps=1, out=tmp_path / "large")
    lines = aligner.read_lines(["", "the dogsled ||| eht delsgod", "a |||"], None)
    assert fitted._align(lines, "both", None, progress=True) == [[], [(0, 0), (1, 1)], []]
    told = capsys.readouterr().err
    phases = "reading", "GB of memory", "screening", "templates", "starting", "fitting", "linking"
    assert (places := list(map(told.index, phases))) == sorted(places)
    assert len({(tmp_path / run / "model.json").read_text() for run in ("small", "large")}) == 1


def test_the_text_has_the_digest_that_its_lists_had():
    assert _digest(SIDES.sentences()) == hashlib.sha256(json.dumps(BITEXT).encode()).hexdigest()


def test_the_room_grows_with_the_words_unless_a_fit_began_with_less(tmp_path, monkeypatch):
    for module in (screening, aligner):
        monkeypatch.setattr(module, "USUAL_PAIRS", 5)
    fit = partial(Aligner.fit, LINES, features="none", screen=True, sweeps=2)
    assert fit().align(LINES) == [[(i, i) for i in range(len(pair.source))] for pair in BITEXT]
    with monkeypatch.context() as earlier:
        earlier.setattr(aligner, "most_pairs", lambda _: 5)
        cut_off(lambda: fit(out=tmp_path), 4)
    with iterations() as rest:
        resumed = fit(out=tmp_path)
    kept = [
        sum(all(o.split(" ")) for o in fitted._tables["forward"].outcomes)
        for fitted in (resumed, fit())
    ]
    assert rest == [1] and kept[0] == 5 and kept[1] >= len(SIDES.source.forms)


@pytest.mark.parametrize(("screen", "remedy"), [(True, "with --run"), (False, "Use --screen")])
def test_a_fit_that_would_not_fit_is_refused_after_one_part(screen, remedy, monkeypatch):
    counted, cooccurrences = [], Sides.cooccurrences
    monkeypatch.setattr(
        Sides, "cooccurrences", lambda sides: counted.append(sides) or cooccurrences(sides)
    )
    monkeypatch.setattr(pairs, "_CELLS_IN_PART", 100)
    monkeypatch.setattr(screening, "_BYTES_WITH_FEATURES", 1e15)
    with pytest.raises(InputError, match=f"GB of memory.*{remedy}"):
        Aligner.fit(LINES, screen=screen)
    assert len(counted) == 1 and len(counted[0].source.lengths) < len(LINES) / 2


def test_a_text_whose_links_would_not_fit_is_refused(monkeypatch):
    fitted = Aligner.fit(LINES, features="none", sweeps=1)
    monkeypatch.setattr(memory, "_memory", lambda: 1e8)
    with pytest.raises(InputError, match=r"GB of memory.*a part of the text at a time"):
        fitted.align(LINES)
