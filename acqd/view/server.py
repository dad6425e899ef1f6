"""Serves the page. It answers only to its own host names, and cannot be put in a frame."""

import asyncio
import logging
import re
import secrets
import signal
import socket
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, NamedTuple
from weakref import WeakSet

from bokeh.document import Document
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from tornado.httpserver import HTTPServer
from tornado.httputil import HTTPHeaders, HTTPServerRequest
from tornado.ioloop import IOLoop
from tornado.web import OutputTransform, RequestHandler

from acqd.errors import InputError
from acqd.protocol.endpoints import is_loopback
from acqd.view.feed import Feed
from acqd.view.page import Page

_LAST_MESSAGES_S = 2.0
_PATHS = re.compile(r"/|/ws|/favicon\.ico|/static/js/[\w.-]+")
_HEADERS = {
    "X-Frame-Options": "DENY",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Content-Security-Policy": (
        "default-src 'self'; frame-ancestors 'none'; img-src 'self' data: blob:; "
        "style-src 'self' 'unsafe-inline'; script-src 'self' 'unsafe-inline' 'unsafe-eval' blob:"
    ),
}


class Visit(NamedTuple):
    """How a browser asked for the page."""

    has_token: bool
    """Whether its address held the token that the viewer printed."""
    query: dict[str, list[str]]


def serve(
    make_feed: Callable[[Visit], Feed],
    host: str,
    port: int,
    other_names: Iterable[str],
    on_ready: Callable[[str], None],
    with_token: bool = False,
) -> None:
    """Serve until Ctrl-C or SIGTERM. `on_ready` gets the page's address, with a token if asked."""
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # Bokeh warns of every message that was under way when a page was closed.
    logging.getLogger("bokeh.server.views.ws").setLevel(logging.ERROR)
    with suppress(KeyboardInterrupt):
        asyncio.run(_serve(make_feed, host, port, list(other_names), on_ready, with_token))


async def _serve(
    make_feed: Callable[[Visit], Feed],
    host: str,
    port: int,
    other_names: list[str],
    on_ready: Callable[[str], None],
    with_token: bool,
) -> None:
    for name in (host, *other_names):
        if not re.fullmatch(r"[A-Za-z\d.-]+(:\d+)?", name) or ":" in host:
            raise InputError(f"'{name}' is not a host name or an IPv4 address")
    try:
        listener = socket.create_server((host, port))
    except OSError as error:
        raise InputError(
            f"cannot listen: {error.strerror}; choose another --host or --port"
        ) from None
    listener.setblocking(False)
    port = listener.getsockname()[1]
    names = ["localhost" if host == "0.0.0.0" else host, *other_names]
    if is_loopback(names[0]):
        names += ["localhost", "127.0.0.1"]
    addresses = [(name if ":" in name else f"{name}:{port}").lower() for name in names]

    pages: WeakSet[Page] = WeakSet()
    token = secrets.token_urlsafe(24)

    def open_page(document: Document) -> None:
        session: Any = document.session_context
        query = {
            name: [value.decode(errors="replace") for value in values]
            for name, values in session.request.arguments.items()
        }
        has_token = secrets.compare_digest(query.pop("token", [""])[0].encode(), token.encode())
        pages.add(Page(document, make_feed(Visit(has_token, query))))

    application = _GuardedServer(open_page, addresses)
    http = HTTPServer(application)
    http.add_socket(listener)
    BaseServer(IOLoop.current(), application, http).start()
    try:
        on_ready(f"http://{addresses[0]}/" + (f"?token={token}" if with_token else ""))
        await asyncio.Event().wait()
    finally:
        http.stop()
        for page in pages:
            page.close()
        if sending := asyncio.all_tasks() - {asyncio.current_task()}:
            await asyncio.wait(sending, timeout=_LAST_MESSAGES_S)


class _GuardedServer(BokehTornado):
    """Refuses requests for another host name, from another origin, or for any other path."""

    def __init__(self, open_page: Callable[[Document], None], addresses: list[str]) -> None:
        super().__init__(
            open_page,
            extra_websocket_origins=addresses,
            sign_sessions=True,
            secret_key=secrets.token_bytes(32),
            include_headers=[],
            include_cookies=[],
            transforms=[_AddHeaders],
        )
        self._addresses = {*addresses, *(address.removesuffix(":80") for address in addresses)}

    def find_handler(self, request: HTTPServerRequest, **kwargs: Any) -> Any:
        if cause := self._refusal(request):
            return self.get_handler_delegate(request, _Refuse, {"cause": cause})
        return super().find_handler(request, **kwargs)

    def _refusal(self, request: HTTPServerRequest) -> str | None:
        # Against DNS rebinding: another site's name can lead here, but shows in the Host header.
        if (host := request.host.lower()) not in self._addresses:
            return "this is not the name of the viewer; start it with --allow-host NAME"
        # Bokeh checks this too, but an environment variable can widen its list.
        if request.headers.get("Origin", f"http://{host}").lower() != f"http://{host}":
            return "only the viewer's own page may connect"
        return None if _PATHS.fullmatch(request.path) else "the viewer has only one page"


class _Refuse(RequestHandler):
    def initialize(self, cause: str) -> None:
        self._cause = cause

    def prepare(self) -> None:
        self.set_status(403)
        self.set_header("Content-Type", "text/plain")
        self.finish(self._cause)


class _AddHeaders(OutputTransform):
    def transform_first_chunk(
        self, status_code: int, headers: HTTPHeaders, chunk: bytes, finishing: bool
    ) -> tuple[int, HTTPHeaders, bytes]:
        headers.update(_HEADERS)
        return status_code, headers, chunk
