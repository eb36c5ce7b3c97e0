"""The report in a browser, the notebook card, and the figures."""

import io
import warnings

import numpy as np
import pytest
from helpers import LEXICON, ROOT, SENTENCES, fixed
from matplotlib.text import Text

import ppl_pos
from ppl_pos import Corpus, InputError
from ppl_pos.analysis import plots
from ppl_pos.analysis.profiles import gold_shares, transition_shares, typical_endings
from ppl_pos.models import dp_hmm

AWKWARD = ["<script>", "</script><img/src=x>", "$x$", r"$\frac$", "=1+1", "{{7*7}}", "猫", "고양이"]
pytestmark = pytest.mark.system


@pytest.fixture
def show(browser, tmp_path):
    """Opens a run's report, which must raise no error and ask for no other file."""
    page, faults = browser.new_context(offline=True).new_page(), []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda message: faults.append(message.text))
    page.on("request", lambda r: r.url.startswith("data:") or faults.append(r.url))

    def show(run):
        run.report(tmp_path / "report.html")
        page.set_content((tmp_path / "report.html").read_text("utf-8"))
        return page

    yield show
    assert faults == []


@pytest.fixture(scope="module")
def awkward_run():
    options = {"model": "dp-1hmm", "order": 2, "sweeps": 10, "progress": False}
    names = {word: [word] for word in AWKWARD[:4]}
    return ppl_pos.fit([AWKWARD] * 30, len(AWKWARD), dictionary=names, **options)


def cells(page, selector):
    rows = page.locator(f"{selector} tr").all()
    return [
        [" ".join(text.split()) for text in r.locator("th, td").all_inner_texts()] for r in rows
    ]


def test_the_report_shows_the_run(show, toy_run):
    page = show(toy_run)
    assert page.locator("#verdict > *").all_inner_texts() == toy_run.verdict.split("\n")
    rows = cells(page, "#classes")[1:]
    assert [row[4].split() for row in rows] == toy_run.top_words(15)
    assert {row[5] for row in rows} == {"", "-ful", "-s", "-ed"}
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 3
    assert [row[1:] for row in cells(page, "#gold")[1:]] == np.where(np.eye(4), "100", "").tolist()
    header, from_start, *_ = cells(page, "#transitions")
    assert header[from_start.index("100")].startswith(f"{toy_run.classes[0]}: ")
    page.fill("input", " FUL")
    assert {row[0] for row in cells(page, "#search tbody")} == set(LEXICON["ADJ"])
    page.fill("input", "a")
    assert cells(page, "#search tbody")[0][:2] == ["a", str(sum(s.count("a") for s in SENTENCES))]
    page.fill("input", "zebra")
    assert "no such word" in page.inner_text("#search")


def test_words_stay_text_in_the_page_and_the_card(show, awkward_run):
    page = show(awkward_run)
    assert page.locator("script").count() == 2 and page.locator("table img").count() == 0
    for word in AWKWARD:
        page.fill("input", word)
        assert cells(page, "#search tbody")[0][0] == word and word in page.inner_text("#classes")
    comparison = ppl_pos.compare(dict.fromkeys(AWKWARD, awkward_run))
    for shown in (awkward_run, comparison):
        page.set_content(shown._repr_html_())
        assert all(word in page.inner_text(".mathjax_ignore") for word in AWKWARD)
        assert page.locator("script, img").count() == 0


def test_the_chains_differences_are_shown_with_their_words_as_text(show, monkeypatch):
    monkeypatch.setattr("ppl_pos.fitting.driver.cores", lambda: 1)  # or threads race for the starts
    text, starts = [AWKWARD[:4]] * 200, [[0, 1, 0, 2] * 200, [0, 1, 2, 1] * 200]
    options = {"order": 2, "anneal": False, "sweeps": 40, "progress": False}
    run = ppl_pos.fit(text, 3, model=fixed(dp_hmm), init=lambda *_: starts.pop(), **options)
    page = show(run)
    items = [line[2:] for line in run.verdict.split("\n") if line.startswith("- ")]
    assert page.locator("#verdict div").all_inner_texts() == items and "<script>" in run.verdict
    assert page.locator("script").count() == 2 and page.locator("#verdict img").count() == 0
    assert sorted(row[2].split()[0] for row in cells(page, "#groups")[1:]) == ["joined", "split"]
    page.set_content(run._repr_html_())
    assert all(item in page.inner_text(".mathjax_ignore") for item in items)
    assert page.locator("script, img").count() == 0


def test_japanese_and_korean_have_glyphs_and_dollars_are_not_mathematics(awkward_run):
    figures = {
        r"$\frac$": plots.plot_transitions(awkward_run),
        "猫 ~ 고양이": plots.plot_traces(awkward_run, ["co_clustering[猫 ~ 고양이]"]),
        r"$x$ ~ $\frac$": plots.plot_ranks(awkward_run, [r"co_clustering[$x$ ~ $\frac$]"]),
        r"_$\frac$猫": plots.plot_predictive_checks(
            {r"_$\frac$猫": awkward_run.predictive_check(2)}
        ),
    }
    for words, figure in figures.items():
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)  # matplotlib warns of a missing glyph
            figure.savefig(io.BytesIO(), format="png")
        assert any(words in label.get_text() for label in figure.findobj(Text))


@pytest.mark.parametrize("kind", ["format-1", "format-2", "brown", "baum-welch"])
def test_every_kind_of_run_has_a_report(show, kind):
    if kind.startswith("format"):
        run = ppl_pos.load(ROOT / "tests" / "released" / kind)
    else:
        run = ppl_pos.fit(SENTENCES, 4, model=kind, progress=False)
    page = show(run)
    assert len(cells(page, "#classes")) == 5 and "nan" not in page.inner_text("body").split()


def test_a_rank_plot_shows_chains_that_are_apart(toy_run, monkeypatch):
    draws = toy_run._scalar_draws()
    monkeypatch.setattr(toy_run, "_scalar_draws", lambda: draws + 1e6 * draws["chain"])
    low, high = plots.plot_ranks(toy_run, ["log joint"]).axes[0].patches
    assert (
        low.get_data().values.tolist()
        == [0.2] * 5 + [0] * 5
        == high.get_data().values[::-1].tolist()
    )
    with pytest.raises(InputError, match="no variable 'x'"):
        plots.plot_traces(toy_run, ["x"])


def test_posteriors_side_by_side_have_each_chains_interval(toy_run, awkward_run):
    figure = plots.plot_posteriors({"DP": awkward_run, "$x$": toy_run}, ["emission_discount"])
    (axes,), draws = figure.axes, toy_run.posterior["posterior"]["emission_discount"]
    ends = np.array(axes.collections[0].get_segments())  # [chains, two ends, x and y]
    assert ends[..., 0] == pytest.approx(draws.quantile([0.05, 0.95], "draw").T.to_numpy())
    assert (ends[..., 1].round() == 1).all() and len(axes.collections) == 2  # a DP has no discount
    with pytest.raises(InputError, match="no run has a variable 'x'"):
        plots.plot_posteriors({"toy": toy_run}, ["x"])
    with pytest.raises(InputError, match="runs by name"):
        plots.plot_posteriors([toy_run], ["log joint"])


def test_profiles_by_hand():
    classes = np.array([0, 0, 2, 2])
    shares = transition_shares(Corpus(tuple("xyz"), classes, np.array([3, 1]))._bigrams(), "xyz")
    assert shares.to_numpy().tolist() == [[0.5, 0.5, 0], [0.5, 0.5, 0], [0, 0, 1]]
    assert list(shares.index) == ["(start)", "x", "z"]
    confusion = gold_shares(classes, ["N", "V", "V", "_"], "xyz")
    assert confusion.to_dict("index") == {"x": {"V": 0.5, "N": 0.5}, "z": {"V": 1, "N": 0}}
    words = [stem + ending for ending in ("ing", "ly", "") for stem in "abcdef"]
    assert typical_endings(words, np.repeat([0, 1, 2], 6).tolist(), 3) == [["ing"], ["ly"], []]
