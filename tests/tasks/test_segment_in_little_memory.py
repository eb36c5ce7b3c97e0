"""The segmenter's compact structures against the plain ones, and its memory and progress."""

import tracemalloc
from functools import partial

import jax
import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der
from stopping import cut_off, iterations
from typer.testing import CliRunner

from ppl_pos import InputError
from ppl_pos.cli.commands import app
from ppl_pos.runtime import memory
from ppl_pos.segmentation import Segmenter, segmenter, templates, utterances
from ppl_pos.segmentation.forward_backward import expect_segments
from ppl_pos.segmentation.lexicon import SegmentTrie
from ppl_pos.segmentation.objective import SegmentObjective
from ppl_pos.segmentation.program import unigram_segmenter
from ppl_pos.segmentation.templates import tabulate
from ppl_pos.segmentation.utterances import Utterances
from ppl_pos.tasks.choices import choose
from ppl_pos.tasks.fitted import FittedMultinomial
from ppl_pos.tasks.lbfgs import ascend
from ppl_pos.tasks.lines import read_lines
from ppl_pos.tasks.training import TaskObjective, Training

LINES = ["abab té", "", "b", "bate\u0301 abaab babat$ab"]
BUILT_IN = templates.built_in({"classes": {"a": "vowel", "é": "vowel", "b": "stop", "t": "stop"}})


def random_lines(count, letters="abcdefgh", length=40):
    return list(map("".join, np.random.default_rng(0).choice(list(letters), (count, length))))


def share_of_b(segment):
    return {"b": segment.count("b") / len(segment)}


def test_segments_are_numbered_as_they_first_end():
    ids, spans = {}, []
    for line in ("ababté", "b", "batéabaabbabat$ab"):
        for end in range(1, len(line) + 1):
            ending = [
                ids.setdefault(line[end - n : end], len(ids)) for n in range(1, min(end, 10) + 1)
            ]
            spans.append(ending + [-1] * (10 - len(ending)))
    text = Utterances.of(LINES)
    assert list(text.segments) == list(ids) and text.spans.tolist() == spans


def test_the_built_in_templates():
    assert {name: set(template("btxaé")) for name, template in BUILT_IN.items()} == {
        "length": {5},
        "end_symbols": {"^b", "é$"},
        "vowels": {2},
        "coarse_edges": {"^C", "^C C", "^C C x", "V$", "V V$", "x V V$"},
        "fine_edges": {
            *("^stop", "^stop stop", "^stop stop x"),
            *("vowel$", "vowel vowel$", "x vowel vowel$"),
        },
    }


@pytest.mark.parametrize("features", [["default", share_of_b], "none"])
def test_the_objective_and_the_lexicon_are_the_programs(features):
    text, choices = Utterances.of(LINES), choose(features, BUILT_IN, 0.3)
    ours = SegmentObjective(text, [tabulate(text, template) for template in choices.templates], 0.3)
    point, other = np.random.default_rng(0).normal(size=(2, ours.size))
    counts = ours.expect(other)[1]
    with jax.enable_x64():
        traced = TaskObjective(partial(unigram_segmenter, text, choices), choices)
        for found, expected in (
            (ours.log_joint(point), traced.log_joint(point)),
            (ours.expected_log_joint(point, counts), traced.expected_log_joint(point, counts)),
        ):
            assert found[0] == pytest.approx(float(expected[0]), rel=1e-12)
            assert np.allclose(found[1], expected[1], atol=1e-6)
        plain = FittedMultinomial.of(traced.solve(point)[0])
    new, lexicon = Utterances.of(["tébabxab", "abaabbabatb"]), SegmentTrie.of(ours, point)
    assert lexicon.score(new) == pytest.approx(plain.score(list(new.segments)))
    if plain.features:
        for one, two in zip(lexicon.features.templates, plain.features.templates, strict=True):
            assert one.typical == pytest.approx(two.typical)


def test_a_long_line_of_unlikely_words_does_not_underflow():
    text = Utterances.of(["a" * 5000])
    logs = np.array([-200.0, *[-np.inf] * 9]), np.log([0.5, 0.5])
    total, (words, _) = expect_segments(text.lengths, logs, text.spans)
    assert np.isfinite(total) and words @ np.arange(1, 11) == pytest.approx(5000)


def test_lbfgs_climbs_a_curved_valley():
    point = np.tile([-1.2, 1.0], 5)
    values = list(ascend(lambda x: (-1 - rosen(x), -rosen_der(x).astype(np.float32)), point))
    assert point == pytest.approx(1, abs=1e-4)
    assert len(values) < 120 and values == sorted(values)


@pytest.mark.parametrize("name", ["word.keys", "word.log_probs"])
def test_a_damaged_lexicon_is_refused(name, tmp_path):
    Segmenter.fit(LINES, sweeps=2, out=tmp_path)
    arrays = dict(np.load(tmp_path / "arrays.npz"))
    for wrong in (arrays[name][:-1], arrays[name] - 1, 0 * arrays[name], arrays[name][None]):
        np.savez(tmp_path / "arrays.npz", **arrays | {name: wrong})
        with pytest.raises(InputError, match="is damaged"):
            Segmenter.load(tmp_path)


def test_a_checkpoint_of_the_traced_program_goes_on(tmp_path):
    def earlier_fit():
        training, text = Training(4, 0, tmp_path, False, False), Utterances.of(LINES)
        choices = choose("none", {}, 0.2)
        with jax.enable_x64():
            objective = TaskObjective(partial(unigram_segmenter, text, choices), choices)
            training.identify(objective, read_lines(LINES, None), command="segment", kernel="em")
            training.optimize(objective, "em", len(text.spans), objective.start)

    cut_off(earlier_fit, 2)
    with iterations() as rest:
        resumed = Segmenter.fit(LINES, features="none", sweeps=4, out=tmp_path)
    unbroken = Segmenter.fit(LINES, features="none", sweeps=4)
    assert rest == [2, 3]
    assert resumed.settings["objective"] == pytest.approx(unbroken.settings["objective"])


def test_the_estimate_is_near_the_peak(monkeypatch):
    lines = random_lines(2000) * 2
    Segmenter.fit(LINES, sweeps=2)  # compiles
    monkeypatch.setattr(utterances, "BYTES_TO_WORK", 0)
    monkeypatch.setattr(utterances, "check_room", lambda needed, _: needed)
    estimate = utterances.check_text(lines)
    tracemalloc.start()
    Segmenter.fit(lines, sweeps=12)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak == pytest.approx(estimate, rel=0.15)


def test_a_text_that_will_not_fit_is_refused_before_its_segments_are_listed(monkeypatch):
    monkeypatch.setattr(memory, "_memory", lambda: 10**8)
    monkeypatch.delattr(Utterances, "of")
    with pytest.raises(InputError, match=r"GB of memory, and there are 0.1 GB. Fit a part"):
        Segmenter.fit(LINES)


def test_a_long_text_shows_each_phase_and_batches_change_nothing(tmp_path, monkeypatch):
    (tmp_path / "text").write_text("\n".join(random_lines(30)))
    command = ["segment", str(tmp_path / "text"), "--sweeps", "5"]
    short = CliRunner().invoke(app, command)
    monkeypatch.setattr(segmenter, "_LONG_TEXT", 100)
    monkeypatch.setattr(utterances, "_BATCH", 300)
    long = CliRunner().invoke(app, command)
    assert long.stdout == short.stdout and " " in short.stdout and not short.stderr
    for shown in (
        "GB of memory",
        "segments: 4/10",
        "templates: 1/2",
        "sweep 3/5",
        "segmenting: 2/5",
    ):
        assert shown in long.stderr
