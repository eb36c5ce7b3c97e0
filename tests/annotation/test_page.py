"""The page in Chromium, and its server."""

import http.client
import json
import mimetypes
import re
import shutil
import signal
import subprocess
import sys
import threading
from contextlib import ExitStack, closing, contextmanager
from urllib.request import urlopen

import pytest
from annotating import TAGS, TEXT, annotator_of, answered, answers_of, rows_of, true_tag
from filelock import FileLock
from playwright.sync_api import expect

import ppl_pos
from ppl_pos import InputError
from ppl_pos.annotation.loop import Loop
from ppl_pos.annotation.page.interview import KeyFile, keys_of
from ppl_pos.annotation.page.server import listening
from ppl_pos.annotation.tagset import UPOS

KEYS = keys_of(UPOS)


@contextmanager
def served(folder):
    with listening(Loop(folder, None, False), 0) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.02,))
        thread.start()
        try:
            yield server
        finally:
            server.shutdown()
            thread.join()


def call(port, path, body=None, **headers):
    with closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
        headers = {"Content-Type": "application/json"} | headers
        connection.request("POST" if body else "GET", path, body and json.dumps(body), headers)
        reply = connection.getresponse()
        return reply.status, reply.read()


def an_answer(port):
    state = json.loads(call(port, "/state")[1])
    token = state["question"]["token"]
    return {"session": state["session"], "token": token, "tag": "NOUN", "previous": ""}


def test_the_server_answers_only_its_own_page(unlabelled):
    with served(unlabelled) as server:
        port, answer = server.port, an_answer(server.port)
        assert server.socket.getsockname() == ("127.0.0.1", port)
        for headers in (
            {"Host": f"example.org:{port}"},
            {"Host": f"example.org:{port}", "Origin": f"http://example.org:{port}"},
            {"Origin": "http://example.org"},
            {"Origin": f"http://127.0.0.1:{port + 1}"},
            {"Origin": "null"},
            {"Sec-Fetch-Site": "cross-site"},
        ):
            for path in ("/state", "/past", "/doubts"):
                assert call(port, path, **headers)[0] == 403
            assert call(port, "/answer", answer, **headers)[0] == 403
        assert call(port, "/answer", answer, **{"Content-Type": "text/plain"})[0] == 415
        for change in ({"session": "old"}, {"token": -1}, {"token": "1"}, {"tag": "a\tb"}):
            assert call(port, "/answer", answer | change)[0] == 400
        assert call(port, "/state?session=old")[0] == call(port, "/state?token=-1")[0] == 400
        assert not (unlabelled / "labels.tsv").exists()
        assert call(port, "/answer", answer, Origin=f"http://127.0.0.1:{port}")[0] == 200
        assert list(answers_of(unlabelled).values()) == ["NOUN"]


def test_a_port_that_is_taken_is_named(unlabelled):
    with served(unlabelled) as server, pytest.raises(InputError, match="cannot use port"):
        listening(Loop(unlabelled, None, False), server.port).__enter__()


def test_each_tag_has_a_key_of_its_own():
    keys = keys_of([*UPOS, "NEG", "имя", *(f"T{n}" for n in range(45))])
    assert len(set(keys.values()) - {""}) == len(keys) and keys["NEG"] == "e"


def test_keys_stay_when_the_tags_change(tmp_path):
    tags = ["Adj", "Adv", "Aux", "N", "Num", "=CL", "имя"]
    keys = KeyFile(tmp_path).assign(tags)
    more = KeyFile(tmp_path).assign(["Adp", "NOUN", *reversed(tags)])
    assert keys.items() < more.items() and len(set(more.values())) == len(more)
    KeyFile(tmp_path).assign(tags[:2])
    KeyFile(tmp_path).choose("Adj", keys["Adv"])
    assert KeyFile(tmp_path).assign(tags[::-1]) == keys | {"Adj": keys["Adv"], "Adv": keys["Adj"]}


@pytest.mark.parametrize("rows", ["N\tn\nV\tn\n", "N\tn\nV\tF1\n"])
def test_a_key_that_cannot_work_is_named(tmp_path, rows):
    (tmp_path / "keys.tsv").write_text(f"tag\tkey\n{rows}")
    with pytest.raises(InputError, match="line 3"):
        KeyFile(tmp_path).assign(["N", "V"])


def test_content_types_do_not_come_from_the_system(unlabelled, monkeypatch):
    monkeypatch.setattr(mimetypes, "guess_type", lambda *_, **__: ("text/plain", None))
    with served(unlabelled) as server:
        for name, kind in {"": "html", "page.js": "javascript", "page.css": "css"}.items():
            with urlopen(f"http://127.0.0.1:{server.port}/{name}") as reply:
                assert reply.headers.get_content_type() == f"text/{kind}"


def test_no_answer_goes_where_the_run_no_longer_is(unlabelled, tmp_path):
    annotator = annotator_of(unlabelled)
    moved = unlabelled.rename(tmp_path / "moved")
    with pytest.raises(InputError, match="no longer in"):
        annotator.answer(1, 1, "DET")
    assert not unlabelled.exists()
    ppl_pos.fit(TEXT[1:9], 2, model="brown", out=unlabelled, progress=False)
    with pytest.raises(InputError, match="another text"):
        annotator.answer(1, 1, "DET")
    shutil.copytree(moved, unlabelled, copy_function=shutil.copyfile, dirs_exist_ok=True)
    annotator.answer(1, 2, "NOUN")
    assert answers_of(unlabelled) == {(1, 2): "NOUN"}


@pytest.mark.system
@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_an_answer_outlasts_the_server(unlabelled, stop):
    heeding = "import signal; signal.signal(2, signal.default_int_handler)"  # in a background job
    script = f"{heeding}; from ppl_pos.cli.commands import main; main()"
    command = [sys.executable, "-c", script, "annotate", str(unlabelled)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            port = int(re.search(r":(\d+)/", process.stdout.readline())[1])
            statuses = [call(port, "/answer", an_answer(port))[0] for _ in range(7)]
        finally:
            process.send_signal(stop)
        printed = process.stdout.read()
    assert statuses == [200] * 7 and annotator_of(unlabelled).learn().answers == 7
    assert printed.startswith("From 7 answers") == (stop == signal.SIGINT)


@pytest.fixture
def tabs(browser):
    """Opens tabs of one server, whose scripts must raise no error."""
    faults = []
    with ExitStack() as stack:

        def open_tabs(folder, count=1):
            server = stack.enter_context(served(folder))
            pages = [stack.enter_context(browser.new_page()) for _ in range(count)]
            for page in pages:
                page.on("pageerror", lambda error: faults.append(error))
                page.goto(f"http://127.0.0.1:{server.port}/")
                expect(page.locator("#place")).to_contain_text("Sentence")
            return pages

        yield open_tabs
    assert faults == []


def place_on(page):
    return tuple(map(int, re.findall(r"\d+", page.inner_text("#place"))))


def press(page, key):
    """Returns the place of the question that the key dealt with."""
    place, shown = place_on(page), page.inner_text("#place")
    page.keyboard.press(key)
    expect(page.locator("#place")).not_to_have_text(shown)
    return place


@pytest.mark.system
def test_keys_answer_skip_and_undo(unlabelled, tabs):
    (page,) = tabs(unlabelled)
    first, second, third = press(page, "n"), press(page, " "), press(page, "v")
    assert answers_of(unlabelled) == {first: "NOUN", second: "?", third: "VERB"}
    press(page, "Backspace")
    press(page, "Backspace")
    assert place_on(page) == second and answers_of(unlabelled) == {first: "NOUN"}
    page.get_by_role("button", name="adjective").click()
    expect(page.locator("#answers")).to_have_text("Answers saved: 2")
    assert place_on(page) == third and answers_of(unlabelled) == {first: "NOUN", second: "ADJ"}


@pytest.mark.system
def test_the_page_learns_while_it_is_answered(unlabelled, tabs):
    (page,) = tabs(unlabelled)
    for _ in range(80):  # more than are chosen at once
        expect(page.locator("#place")).to_contain_text("Sentence")
        press(page, KEYS[true_tag(*place_on(page))])
    assert page.inner_text("#estimate").startswith("From ")
    expect(page.locator("#trend tr")).to_have_count(2)
    suggestion = page.inner_text("#suggestion")
    place = press(page, "Enter")
    assert answers_of(unlabelled)[place] == suggestion == true_tag(*place)


@pytest.mark.system
def test_a_second_tab_replaces_no_answer_unasked(unlabelled, tabs):
    first, second = tabs(unlabelled, 2)
    place = press(first, "n")
    second.keyboard.press("v")
    expect(second.locator("#notice")).to_contain_text('got the answer "NOUN" elsewhere')
    assert press(second, " ") == place and answers_of(unlabelled) == {place: "NOUN"}
    other = press(second, "d")
    assert answers_of(unlabelled) == {place: "NOUN", other: "DET"}


@pytest.mark.system
def test_the_page_stays_if_an_answer_cannot_be_saved(unlabelled, tabs):
    answered(unlabelled, 2)
    (page,) = tabs(unlabelled)
    place, path = place_on(page), unlabelled / "labels.tsv"
    sound = path.read_bytes()
    path.write_bytes(sound + b"1\t1\twrong\t\tNOUN\n")
    page.keyboard.press("n")
    expect(page.locator("#notice")).to_contain_text(re.compile("not saved.*line 4"))
    path.write_bytes(sound)
    assert press(page, "n") == place and answers_of(unlabelled)[place] == "NOUN"


@pytest.mark.system
def test_words_and_tags_stay_text(tmp_path, tabs):
    words = ["<img/src=x/onerror=alert(1)>", "</mark><b>", "{{7*7}}", "&amp;"]
    ppl_pos.fit([words], 2, model="brown", out=tmp_path, progress=False)
    annotator_of(tmp_path, tags={"<i>x</i>": "<u>y</u>"})
    (page,) = tabs(tmp_path)
    assert page.inner_text("#sentence") == " ".join(words)
    assert "<i>x</i>" in page.inner_text("#tags") and not page.locator("img, i, u").count()
    for _ in words:
        press(page, "i")
    expect(page.locator("#past button")).to_have_count(4)
    assert page.locator("#past span").all_inner_texts() == [" ".join(words)] * 4
    assert not page.locator("img, i, u, span b").count()
    assert page.inner_text("#sentence") == "Every token has been asked about."
    assert [row["tag"] for row in rows_of(tmp_path)] == ["<i>x</i>"] * 4


@pytest.mark.system
def test_a_right_to_left_sentence_and_keyboard(tmp_path, tabs):
    ppl_pos.fit([["BBC", "נותן", "חדשות", "טובות"]], 2, model="brown", out=tmp_path, progress=False)
    annotator_of(tmp_path).answer(1, 3, "")
    (page,) = tabs(tmp_path)
    before, word, after = (
        page.locator(f"#{id}").bounding_box() for id in ("before", "word", "after")
    )
    assert after["x"] < word["x"] < before["x"]
    page.dispatch_event("body", "keydown", {"key": "מ", "code": "KeyN"})
    expect(page.locator("#answers")).to_have_text("Answers saved: 1")
    assert answers_of(tmp_path) == {(1, 3): "NOUN"}


@pytest.mark.system
@pytest.mark.parametrize(
    ("key", "code", "chosen"), [("ж", "Semicolon", ";"), ("ج", "BracketLeft", "[")]
)
def test_a_chosen_key_counts_by_its_place_and_outlasts_the_server(
    unlabelled, tabs, key, code, chosen
):
    (page,) = tabs(unlabelled)
    page.get_by_role("button", name="Change a key").click()
    page.get_by_role("button", name="adjective").click()
    page.keyboard.press("!")
    expect(page.locator("#notice")).to_contain_text("a key is a Latin letter")
    page.keyboard.press(chosen)
    expect(page.get_by_role("button", name="adjective").locator("kbd")).to_have_text(chosen)
    (page,) = tabs(unlabelled)
    page.dispatch_event("body", "keydown", {"key": key, "code": code})
    expect(page.locator("#answers")).to_have_text("Answers saved: 1")
    assert list(answers_of(unlabelled).values()) == ["ADJ"]


@pytest.mark.system
def test_an_old_answer_or_skip_is_changed_alone_after_a_restart(unlabelled, tabs):
    answered(unlabelled, 40).answer(*(skipped := next(iter(answers_of(unlabelled)))), "?")
    before, (page,) = answers_of(unlabelled), tabs(unlabelled)
    waiting, last = place_on(page), rows_of(unlabelled)[-1]
    expect(page.locator("#last")).to_contain_text(
        re.compile(f"{re.escape(last['word'])}.*{last['tag']}")
    )
    expect(page.locator("#more")).to_have_text("Show more of the 40")
    page.locator("#past button").nth(20).click()
    expect(page.locator("#task")).to_contain_text("Choose a tag to replace it")
    old = press(page, "x")
    assert old == list(before)[-21] and place_on(page) == waiting
    page.fill("#search", "?")
    expect(page.locator("#past button")).to_have_count(1)
    page.locator("#past button").click()
    expect(page.locator("#task")).to_have_text("You skipped this token.")
    assert press(page, "i") == skipped
    assert answers_of(unlabelled) == before | {old: "X", skipped: "INTJ"}
    assert rows_of(unlabelled)[-21]["earlier"] == before[old]


@pytest.mark.system
def test_backspace_takes_back_only_what_its_own_tab_did_last(unlabelled, tabs):
    (first,) = tabs(unlabelled)
    earlier = press(first, "d")
    shared = place_on(first)
    annotator_of(unlabelled).answer(*shared, "NOUN")
    press(first, "n")  # which changes nothing
    press(first, "Backspace")
    assert place_on(first) == shared and answers_of(unlabelled) == {earlier: "DET", shared: "NOUN"}
    annotator_of(unlabelled).answer(*earlier, "PRON")
    press(first, "Backspace")
    expect(first.locator("#notice")).to_contain_text('got the answer "PRON" elsewhere')
    assert answers_of(unlabelled) == {earlier: "PRON", shared: "NOUN"}


@pytest.mark.system
def test_answers_that_an_editor_drops_are_offered_back(unlabelled, tabs):
    (page,) = tabs(unlabelled)
    given = {press(page, "n"): "NOUN"}
    older = (unlabelled / "labels.tsv").read_bytes()
    given |= {press(page, "v"): "VERB", press(page, "d"): "DET"}
    with pytest.warns(match="has lost 2"):
        (unlabelled / "labels.tsv").write_bytes(older)
        given[press(page, "j")] = "ADJ"
    expect(page.locator("#lost")).to_contain_text("has lost 2 of its answers")
    page.get_by_role("button", name="Put them back").click()
    expect(page.locator("#lost")).to_be_hidden()
    assert answers_of(unlabelled) == given


@pytest.mark.system
def test_a_slow_server_and_the_keys_that_it_costs_are_shown(unlabelled, tabs):
    (page,) = tabs(unlabelled)
    place = place_on(page)
    with FileLock(unlabelled / ".labels.lock"):
        for key in "nvv":
            page.keyboard.press(key)
        expect(page.locator("#notice")).to_contain_text("Waiting for ppl-pos")
    expect(page.locator("#notice")).to_contain_text("2 keys or clicks came before")
    assert answers_of(unlabelled) == {place: "NOUN"}


@pytest.mark.system
def test_the_queue_mends_one_answer_and_keeps_another_for_good(unlabelled, tabs):
    annotator = annotator_of(unlabelled)
    annotator.add(
        [list(zip(*pair, strict=True)) for pair in zip(TEXT[:30], TAGS[:30], strict=True)]
    )
    for sentence in (3, 9):
        annotator.answer(sentence, 1, "VERB")
    (page,) = tabs(unlabelled)
    waiting = place_on(page)
    page.get_by_role("button", name="Review").click()
    expect(page.locator("#task")).to_contain_text(re.compile('Review 1 of .*suggest "DET"'))
    mended, kept = press(page, "Enter"), press(page, " ")
    assert {mended, kept} == {(3, 1), (9, 1)}
    assert (answers_of(unlabelled)[mended], answers_of(unlabelled)[kept]) == ("DET", "VERB")
    page.keyboard.press("Escape")
    expect(page.locator("#leave")).to_be_hidden()
    assert place_on(page) == waiting
    loop = Loop(unlabelled, None, False)
    assert kept not in [loop.text.place(doubt.token) for doubt in loop.doubts()]


@pytest.mark.system
def test_a_mended_slip_no_longer_speaks_against_its_words_other_answer(unlabelled, tabs):
    annotator = annotator_of(unlabelled)
    places = [(s, words.index("cats") + 1) for s, words in enumerate(TEXT, 1) if "cats" in words]
    annotator.answer(*places[0], "X")
    annotator.answer(*places[1], "NOUN")
    (page,) = tabs(unlabelled)
    page.get_by_role("button", name="Review").click()
    expect(page.locator("#task")).to_contain_text(re.compile("Review 1 of 2.*your only answer"))
    press(page, "Enter")
    expect(page.locator("#task")).to_have_text("The review is done.")
    assert len(set(answers_of(unlabelled).values())) == 1


def test_a_review_that_is_taken_back_leaves_no_mark(unlabelled):
    loop = Loop(unlabelled, None, False)
    loop.record(0, "VERB", is_reviewed=True)
    assert loop.file.read()[0].is_reviewed
    loop.record(0, "VERB")
    assert not loop.file.read()[0].is_reviewed


@pytest.mark.system
def test_a_long_glossed_sentence_is_shown_whole_on_a_phone(tmp_path, tabs):
    rows = [f"{n}\tkelo{n % 30}" + "\t_" * 7 + f"\tGloss=<i>dog{n}" for n in range(1, 91)]
    comments = ["# text_orig = no translation", "# text_en = The <b>dogs", "# translation = Hunde"]
    (file := tmp_path / "text.conllu").write_text("\n".join([*comments, *rows, "", ""]))
    ppl_pos.fit(file, 2, model="brown", out=(folder := tmp_path / "run"), progress=False)
    annotator_of(folder).answer(1, 2, "NOUN")
    annotator_of(folder).answer(1, 62, "")
    (page,) = tabs(folder)
    page.set_viewport_size({"width": 360, "height": 640})
    assert page.inner_text("#word").split() == ["kelo2", "<i>dog62"]
    assert page.locator("#translations p").all_inner_texts() == ["The <b>dogs", "Hunde"]
    assert page.locator("#occurrences b").all_inner_texts() == ["NOUN", ""]
    box, end = page.locator("#passage").bounding_box(), page.locator(".glossed").last.bounding_box()
    assert end["y"] + end["height"] < box["y"] + box["height"]
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
