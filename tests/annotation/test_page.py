"""The page in Chromium, and its server."""

import http.client
import json
import re
import signal
import subprocess
import sys
import threading
from contextlib import ExitStack, closing, contextmanager

import pytest
from annotating import annotator_of, answered, answers_of, rows_of, true_tag
from playwright.sync_api import expect

import ppl_pos
from ppl_pos import InputError
from ppl_pos.annotation.loop import Loop
from ppl_pos.annotation.page.keys import keys_of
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
            assert call(port, "/state", **headers)[0] == 403
            assert call(port, "/answer", answer, **headers)[0] == 403
        assert call(port, "/answer", answer, **{"Content-Type": "text/plain"})[0] == 415
        for change in ({"session": "old"}, {"token": -1}, {"token": "1"}, {"tag": "a\tb"}):
            assert call(port, "/answer", answer | change)[0] == 400
        assert not (unlabelled / "labels.tsv").exists()
        assert call(port, "/answer", answer, Origin=f"http://127.0.0.1:{port}")[0] == 200
        assert list(answers_of(unlabelled).values()) == ["NOUN"]


def test_a_port_that_is_taken_is_named(unlabelled):
    with served(unlabelled) as server, pytest.raises(InputError, match="cannot use port"):
        listening(Loop(unlabelled, None, False), server.port).__enter__()


def test_each_tag_has_a_key_of_its_own():
    keys = keys_of([*UPOS, "NEG", "имя", *(f"T{n}" for n in range(45))])
    assert len(set(keys.values()) - {""}) == len(keys) and keys["NEG"] == "e"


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
    assert "<i>x</i>" in page.inner_text("#tags") and page.locator("img, b, i, u").count() == 0
    for _ in words:
        press(page, "i")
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
