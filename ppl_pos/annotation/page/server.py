"""The page's server. It listens on the loopback address, and answers only its own page."""

import os
import secrets
import socket
import sys
import webbrowser
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import flask
import msgspec
from werkzeug.serving import BaseWSGIServer, WSGIRequestHandler, make_server

from ppl_pos.annotation.loop import Loop
from ppl_pos.annotation.page.interview import Interview
from ppl_pos.errors import InputError
from ppl_pos.runtime.stopping import instead_of_stopping

_LOOPBACK = "127.0.0.1"
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}

# Flask would ask the system, and the registry of Windows can call a script plain text.
_TYPES = {"page.html": "text/html", "page.css": "text/css", "page.js": "text/javascript"}
_EARLIER_START = "this tab is from an earlier start of ppl-pos annotate: reload it"


class _Change(msgspec.Struct, rename="camel"):
    """The body of a request that changes something."""

    session: str


class _Answer(_Change):
    token: int
    tag: str
    previous: str
    then: int | None = None  # the token to show next, if not the next question
    is_reviewed: bool = False


class _Key(_Change):
    tag: str
    key: str


class _Lost(_Change):
    restore: bool


_Kind = TypeVar("_Kind", bound=_Change)


class _Quiet(WSGIRequestHandler):
    def log_request(self, *_: Any, **__: Any) -> None:
        """A line for each answer would bury the page's address."""


def serve(loop: Loop, port: int) -> None:
    """Serve the page until Ctrl-C. Port 0 is any free one."""
    with (
        listening(loop, port) as server,
        instead_of_stopping(server.shutdown),
        suppress(KeyboardInterrupt),
    ):
        address = f"http://{_LOOPBACK}:{server.port}/"
        print(f"Answer at {address} and press Ctrl-C here when you are done.", flush=True)
        has_screen = sys.platform != "linux" or os.getenv("DISPLAY") or os.getenv("WAYLAND_DISPLAY")
        if has_screen and sys.stdout.isatty():
            webbrowser.open(address)
        server.serve_forever()


@contextmanager
def listening(loop: Loop, port: int) -> Iterator[BaseWSGIServer]:
    """Yield a server that is bound to the port, while the tagger learns in a thread."""
    try:
        listener = socket.create_server((_LOOPBACK, port))
    except OSError as error:
        raise InputError(f"cannot use port {port}: {os.strerror(error.errno or 0)}") from None
    with listener:
        interview, port = Interview(loop), listener.getsockname()[1]
        app = _app(interview, port)
        server = make_server(
            _LOOPBACK, port, app, True, request_handler=_Quiet, fd=listener.fileno()
        )
        with interview.learning(), server:
            yield server


def _app(interview: Interview, port: int) -> flask.Flask:
    app, request = flask.Flask(__name__, static_folder=None), flask.request
    app.config["MAX_CONTENT_LENGTH"] = 2**16
    hosts = {f"{name}:{port}".removesuffix(":80") for name in (_LOOPBACK, "localhost")}
    session = secrets.token_hex(16)  # a tab that outlives its server may be about another run

    @app.before_request
    def refuse_others() -> None:
        """Refuse any request that is not from this server's own page.

        Any site can send requests here, or give its own name our address (DNS rebinding).
        """
        host = request.headers.get("Host")
        is_own = request.headers.get("Origin", f"http://{host}") == f"http://{host}"
        is_visit = request.path == "/" and request.headers.get("Sec-Fetch-Mode") == "navigate"
        is_foreign = request.headers.get("Sec-Fetch-Site") in ("cross-site", "same-site")
        if host not in hosts or not is_own or (is_foreign and not is_visit):
            flask.abort(403)
        if request.args.get("session", session) != session:
            raise InputError(_EARLIER_START)

    @app.after_request
    def protect(response: flask.Response) -> flask.Response:
        response.headers.update(_HEADERS)
        return response

    def posted(kind: type[_Kind]) -> _Kind:
        given = msgspec.convert(request.get_json(), kind)
        if given.session != session:
            raise InputError(_EARLIER_START)
        return given

    @app.get("/")
    @app.get("/<any(page.css, page.js):name>")
    def file(name: str = "page.html") -> flask.Response:
        return flask.send_from_directory("static", name, mimetype=_TYPES[name])

    @app.get("/state")
    def state() -> dict[str, Any]:
        return interview.state(request.args.get("token", type=int)) | {"session": session}

    @app.get("/past")
    def past() -> dict[str, Any]:
        return interview.past(request.args.get("search", ""), request.args.get("count", 20, int))

    @app.get("/doubts")
    def doubts() -> list[dict[str, Any]]:
        return interview.doubts()

    @app.post("/answer")
    def answer() -> dict[str, Any]:
        given = posted(_Answer)
        return interview.answer(
            given.token, given.tag, given.previous, given.then, given.is_reviewed
        )

    @app.post("/key")
    def key() -> dict[str, Any]:
        given = posted(_Key)
        interview.choose_key(given.tag, given.key)
        return {}

    @app.post("/lost")
    def lost() -> dict[str, Any]:
        interview.settle_lost(posted(_Lost).restore)
        return {}

    @app.errorhandler(InputError)
    @app.errorhandler(msgspec.ValidationError)
    def explain(error: Exception) -> tuple[dict[str, str], int]:
        return {"error": str(error)}, 400

    return app
