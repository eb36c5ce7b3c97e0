"""The report in a browser, the notebook card, and the figures."""

import base64
import gzip
import io
import json
import re
import warnings
from collections import Counter

import numpy as np
import pytest
from helpers import LEXICON, ROOT, SENTENCES, fixed
from matplotlib.text import Text
from scipy import sparse

import ppl_pos
from ppl_pos import Corpus, InputError
from ppl_pos.analysis import plots, report
from ppl_pos.analysis.differences import disputed_classes
from ppl_pos.analysis.profiles import ClassMap, gold_shares, transition_shares, typical_endings
from ppl_pos.analysis.relabelling import Chains
from ppl_pos.annotation import Annotator
from ppl_pos.models import dp_hmm

AWKWARD = ["<script>", "</script><img/src=x>", "$x$", r"$\frac$", "=1+1", "{{7*7}}", "猫", "고양이"]
pytestmark = pytest.mark.system


@pytest.fixture
def show(browser, tmp_path):
    """Opens a run's report, which must raise no error and ask for no other file."""
    page, faults = browser.new_context(offline=True).new_page(), []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda message: faults.append(message.text))
    allowed = ("data:", "blob:", (tmp_path / "report.html").as_uri())
    page.on("request", lambda r: r.url.startswith(allowed) or faults.append(r.url))

    def show(run, **options):
        run.report(tmp_path / "report.html", **options)
        page.goto((tmp_path / "report.html").as_uri())
        page.wait_for_selector("input:enabled")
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
        [" ".join(text.split()) for text in r.locator("th, td").all_text_contents()] for r in rows
    ]


def texts(page, selector):
    return [" ".join(text.split()) for text in page.locator(selector).all_text_contents()]


def opened(page, name):
    page.click(f"#{name} > summary")
    page.wait_for_selector(f"#{name} > div")
    return page.locator(f"#{name}")


def all_lines(view):
    """Each line of a concordance, as the words before the marked one, and the rest."""
    while (more := view.get_by_role("button", name="More sentences")).is_visible():
        more.click()
    halves = texts(view, "li > span")
    return list(zip(halves[::2], halves[1::2], strict=True))


def lines_of(sentences, words):
    return [
        (" ".join(sentence[:i]), " ".join(sentence[i:]))
        for sentence in sentences
        for i, word in enumerate(sentence)
        if word in words
    ]


def unpacked(path):
    packed = re.search(r'id="content">(.*?)<', path.read_text("utf-8"))[1]
    return json.loads(gzip.decompress(base64.b64decode(packed)))


def clustered(text, classes=4, **options):
    return ppl_pos.fit(text, classes, model="brown", progress=False, **options)


def test_the_report_shows_the_run(show, toy_run):
    page = show(toy_run)
    assert texts(page, "h2")[0] == "Classes" and texts(page, "h2")[-1] == "Diagnostics"
    assert page.inner_text("#diagnostics").split("\n")[1:] == toy_run.verdict.split("\n")[:1]
    assert texts(page, "#verdict > *") == toy_run.verdict.split("\n")
    tops = [set(words.split()) for words in texts(page, "#classes .top")]
    assert tops == list(map(set, toy_run.top_words(15)))
    assert set(texts(page, ".endings")) == {"-ful", "-s", "-ed"}
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 3
    assert [row[1:] for row in cells(page, "#gold")[1:]] == np.where(np.eye(4), "100", "").tolist()
    header, from_start, *_ = cells(page, "#transitions")
    assert header[from_start.index("100")].startswith(f"{toy_run.classes[0]}: ")


def test_a_class_opens_to_its_words_contexts_and_aligned_sentences(show, toy_run):
    page, nouns = show(toy_run), LEXICON["NOUN"]
    view = opened(page, f"class-{toy_run.words()['class']['cats']}")
    counts = Counter(word for sentence in SENTENCES for word in sentence if word in nouns)
    shown = zip(texts(view, ".members bdi"), map(int, texts(view, ".members small")), strict=True)
    assert list(shown) == sorted(counts.items(), key=lambda pair: (-pair[1], pair[0]))
    expected = lines_of(SENTENCES, nouns)
    ((word, count),) = Counter(left.split()[-1] for left, _ in expected).most_common(1)
    assert f"{word} __{count / len(expected):.0%}" in texts(view, ".contexts p")
    at_end = np.mean([rest in nouns for _, rest in expected])
    assert f"(end){at_end:.0%}" in texts(view, ".contexts > :nth-child(2) p")
    assert len({mark.bounding_box()["x"] for mark in view.locator("mark").all()}) == 1
    assert Counter(all_lines(view)) == Counter(expected)
    view.locator("select").select_option("as in the text")
    assert all_lines(view) == expected
    view.locator("select").select_option("by the word before")
    before = [left.split()[-1] for left, _ in all_lines(view)]
    assert before == sorted(before)


def test_a_word_is_found_with_its_class_nearest_words_and_sentences(show, toy_run):
    page = show(toy_run)
    page.fill("input", " FUL")
    assert set(texts(page, "#matches bdi")) == set(LEXICON["ADJ"])
    page.fill("input", "zebra")
    assert "no such word" in page.inner_text("#search") and not texts(page, "#found *")
    page.fill("input", "a")
    assert texts(page, "#found h2") == ["a"]
    assert texts(page, "#found .list bdi") == toy_run.nearest_words("a", 8).index.tolist()
    assert Counter(all_lines(page.locator("#found"))) == Counter(lines_of(SENTENCES, ["a"]))
    page.click("#found .word")
    assert page.inner_text("dialog h2") == toy_run.nearest_words("a", 1).index[0]
    page.click("dialog .of-class a")
    page.wait_for_selector(f"#class-{toy_run.words()['class']['a']} > div")
    assert not page.is_visible("dialog")


def test_the_passages_are_the_text_as_written_in_the_colours_of_its_classes(show):
    text = [[sentence[0].title(), *sentence[1:]] for sentence in SENTENCES]
    run = clustered(text)
    page, tokens = show(run), []
    read = "all => all.map(e => [...e.innerText.split('\\n'), getComputedStyle(e).backgroundColor])"
    while True:
        tokens += page.eval_on_selector_all("#passage .token", read)
        if page.is_disabled("#later"):
            break
        page.click("#later")
    words, classes, colours = zip(*tokens, strict=True)
    assert list(words) == np.concatenate(text).tolist()
    assert list(map(int, classes)) == run.classes.tolist()
    assert len(set(zip(classes, colours, strict=True))) == len(set(colours)) == 4
    page.fill("input", "the")
    assert "confidence" not in page.inner_text("body").lower()  # a hard clustering has none


def test_the_map_has_like_classes_side_by_side():
    rng, kinds = np.random.default_rng(0), np.arange(12) % 3
    follows = np.pad(kinds[:, None] == (kinds + 1) % 3, (0, 1))
    found = ClassMap(sparse.csr_array(rng.poisson(2 + 100 * follows)))
    for columns in (4, 9):
        places = np.array(found.cells(columns))
        gaps, alike = np.linalg.norm(places[:, None] - places, axis=2), kinds[:, None] == kinds
        assert np.count_nonzero(gaps == 0) == 12 and places[:, 1].max() <= columns
        assert gaps[alike & (gaps > 0)].mean() < 0.6 * gaps[~alike].mean()
    assert np.count_nonzero(np.diff(kinds[np.argsort(found.hues())])) == 2


def test_learned_tags_lead_and_say_when_they_are_out_of_date(show, tmp_path):
    clustered([[*sentence, "."] for sentence in SENTENCES], 5, out=tmp_path / "run")
    annotator = Annotator(tmp_path / "run", progress=False)
    tags = {word: f"<b>{tag}" for tag, words in LEXICON.items() for word in words}
    for number, sentence in enumerate(SENTENCES[:5], 1):
        for position, word in enumerate(sentence, 1):
            annotator.answer(number, position, tags[word])
    with pytest.warns(UserWarning, match="punctuation"):
        annotator.learn()
    page = show(ppl_pos.load(tmp_path / "run"))
    assert texts(page, "h2")[0] == "Learned tags" and not page.is_visible("#outdated")
    assert texts(page, "#passage p:first-child small") == [*map(tags.get, SENTENCES[0]), "untagged"]
    assert texts(page, "#tag-4 .facts") == [f"{len(SENTENCES)} tokens 1 word"]
    page.fill("input", "cats")
    assert page.inner_text(".of-tag").strip() == "Tag <b>NOUN"
    page.click(".of-tag a")
    page.wait_for_selector("#learned .members")
    assert set(texts(page, "#learned .members bdi")) == set(LEXICON["NOUN"])
    annotator.answer(6, 1, "<b>DET")
    with pytest.warns(UserWarning, match="not learned yet"):
        assert show(ppl_pos.load(tmp_path / "run")).is_visible("#outdated")


def test_without_sentences_the_file_has_no_run_of_words(show, ppl, tmp_path):
    once = ["zulu", "kilo", "xray", "alfa", "mike", "echo"]
    run = clustered([*SENTENCES, once], out="run")
    assert ppl("report", "run", "--no-sentences", "--out", "bare.html")[0] == 0
    content = unpacked(tmp_path / "bare.html")
    assert content["text"] is None and content["words"]["word"][-6:] == sorted(once)
    page = show(run, sentences=False)
    assert unpacked(tmp_path / "report.html") == content
    for listed in texts(page, ".list"):
        rare = [word for word in listed.split() if word in once]
        assert rare == sorted(rare)
    view = opened(page, "class-0")
    page.fill("input", "kilo")
    assert texts(view, "h3") == ["Words", "class before", "class after"]
    assert texts(page, "#found h3") == ["Nearest words"] and not texts(page, "#passage, mark")


def test_a_text_that_is_too_large_is_sampled(show, monkeypatch, tmp_path):
    rng = np.random.default_rng(0)
    text = [[f"w{word}" for word in rng.integers(300, size=10)] for _ in range(3000)]
    monkeypatch.setattr(report, "MOST_BYTES", 30_000)
    page = show(clustered(text))
    assert 15_000 < len(page.text_content("#content")) <= 30_000
    sample = unpacked(tmp_path / "report.html")["text"]
    kept = np.array(sample["forms"])[sample["tokens"]].reshape(-1, 10).tolist()
    places = list(map(text.index, kept))
    assert places == sorted(places) and places[0] < 500 and places[-1] > 2500
    assert f"random {len(kept) / len(text):.0%} of the text" in page.inner_text("header")


def test_a_thousand_classes_open_and_the_map_has_the_largest(show):
    text = np.random.default_rng(0).integers(1500, size=(600, 10)).astype(str).tolist()
    run = ppl_pos.fit(text, 1000, model="exchange", chains=1, sweeps=1, progress=False)
    page = show(run)
    assert page.locator(".group").count() == 1000 and page.locator(".tiles a").count() == 60
    assert set(texts(opened(page, "class-999"), ".members bdi")) == set(run.top_words(1500)[999])


def test_right_to_left_on_a_phone(show):
    words = ["הילד", "ראה", "את", "הכלב", "האנציקלופדיות", "של", "השכנים", "אתמול", "בבוקר"]
    page = show(clustered([words, words[::-1]] * 5, 2))
    page.set_viewport_size({"width": 360, "height": 700})
    view = opened(page, "class-0")
    view.locator("select").select_option("as in the text")
    page.fill("input", "של")
    page.click("#diagnostics summary")
    page.click("#transitions summary")
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    for selector in ("#class-0 .top bdi", ".members bdi", "#passage .token", "#found li > span"):
        first, second = (page.locator(selector).nth(i).bounding_box() for i in (0, 1))
        assert first["y"] == pytest.approx(second["y"], abs=2) and first["x"] > second["x"]
    boxes = [word.bounding_box() for word in page.locator(".top bdi, mark").all()]
    assert all(box["x"] >= 0 and box["x"] + box["width"] <= 360 for box in boxes)
    assert max(box["height"] for box in boxes) < 30  # so no word is broken
    marks = [mark.bounding_box() for mark in view.locator("mark").all()]
    assert np.ptp([box["x"] + box["width"] for box in marks]) < 1


def test_disputed_classes_follow_the_verdict_and_else_the_chains():
    chosen = np.repeat(np.arange(4), [40, 30, 20, 10])
    chains = Chains(np.array([chosen, np.minimum(chosen, 2)]), 0)
    corpus = Corpus(tuple("abcd"), chosen, np.array([100]))
    for verdict, expected in {
        "A point estimate.": [2, 3],
        "Both found every class.": [],
        "They differ on classes 1 and 2. The largest": [1, 2],
        "They differ on class 1 and 2 smaller.": [1, 2, 3],
        "No class is the same in all of them.": [0, 1, 2, 3],
    }.items():
        assert np.flatnonzero(disputed_classes(verdict, chains, corpus, 5)).tolist() == expected


def test_words_stay_text_in_the_page_and_the_card(show, awkward_run):
    page = show(awkward_run)
    for tag in range(len(AWKWARD)):
        opened(page, f"class-{tag}")
    for word in AWKWARD:
        page.fill("input", word)
        page.click("#found li")
        assert texts(page, "#found h2") == [word] and word in page.inner_text("#classes")
        assert texts(page, "#found .token bdi") == AWKWARD
    assert page.locator("script").count() == 2 and page.locator("img:not([alt])").count() == 0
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
    assert texts(page, "#verdict div") == items and "<script>" in run.verdict
    assert page.locator("script").count() == 2 and page.locator("#verdict img").count() == 0
    assert sorted(row[2].split()[0] for row in cells(page, "#groups")[1:]) == ["joined", "split"]
    facts = texts(page, "#classes .facts")
    assert sum("disputed" in line for line in facts) == int(
        re.search(r"on (\d) of", run.verdict)[1]
    )
    assert all(("disputed" in line) != ("confidence" in line) for line in facts)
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


@pytest.mark.parametrize(
    "kind", ["format-1", "format-2", "format-2-counts", "brown", "baum-welch", "extra", "one class"]
)
def test_every_kind_of_run_has_a_report(show, kind):
    if kind.startswith("format"):
        run = ppl_pos.load(ROOT / "tests" / "released" / kind)
    elif kind == "extra":
        run = clustered(SENTENCES, extra=[["the", "yaks", "liked", "a", "gnus"]] * 200)
    elif kind == "one class":
        run = clustered([["word"]], 1)
    else:
        run = ppl_pos.fit(SENTENCES, 4, model=kind, progress=False)
    page, word = show(run), run._text.vocabulary[0]
    assert page.locator("#classes .group").count() == len(run.class_names)
    assert word in texts(opened(page, f"class-{run.words()['class'][word]}"), ".members bdi")
    page.fill("input", word)
    assert {mark.lower() for mark in texts(page, "#found mark")} == (
        {word.lower()} if run.corpus._has_context else set()
    )
    assert not {"nan", "NaN%", "undefined"} & set(page.inner_text("body").split())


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
