"""The server of `inbounds watch`: one page, read-only, for this machine and this user alone.

The printed address holds a secret. Opening it sets a cookie, and the page then takes the secret out of
the address bar, from where it would be copied and shared.
"""

import hashlib
import secrets
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

from inbounds.errors import InboundsError
from inbounds.reports.pages.drawings import Draw
from inbounds.reports.pages.explorer import explorer
from inbounds.trials.activity import Glance
from inbounds.watching import RunReader

LOOPBACK = "127.0.0.1"


class PageServer(ThreadingHTTPServer):
    def __init__(self, folder: Path, port: int, draw: Draw | None) -> None:
        self._folder, self._onlooker, self._draw = folder, RunReader(folder), draw
        self._lock, self._page = threading.Lock(), ("", b"")
        self.page()  # so that a wrong folder is refused at once
        try:
            super().__init__((LOOPBACK, port), _Handler)
        except OSError as error:
            raise InboundsError(
                f"Cannot use port {port}: {error.strerror}. Give another."
            ) from error
        self.secret = secrets.token_urlsafe()
        self.cookie = f"inbounds-{self.server_port}={self.secret}"
        self.address = f"http://{LOOPBACK}:{self.server_port}/{self.secret}/"

    def page(self) -> tuple[str, bytes]:
        """Its tag and its text. It is made anew only when the folder has changed."""
        with self._lock:
            files = sorted(
                (path.name, path.stat().st_mtime_ns) for path in self._folder.glob("[!.]*.json")
            )
            tag = hashlib.sha256(repr((Glance.at(self._folder), files)).encode()).hexdigest()[:16]
            if tag != self._page[0]:
                self._page = tag, explorer(self._onlooker.view(), self._draw, tag).encode()
            return self._page


class _Handler(BaseHTTPRequestHandler):
    server: PageServer
    timeout = 30

    def _answer(self, status: HTTPStatus, body: bytes, kind: str = "text/plain") -> None:
        self.send_response(status)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("X-Frame-Options", "DENY")
        self.send_header("Referrer-Policy", "no-referrer")
        if status == HTTPStatus.OK:
            self.send_header(
                "Set-Cookie", f"{self.server.cookie}; Path=/; HttpOnly; SameSite=Strict"
            )
        self.end_headers()
        self.wfile.write(body)

    def _knows_secret(self, path: str) -> bool:
        pairs = [(path.strip("/"), self.server.secret)]
        pairs += [
            (each.strip(), self.server.cookie) for each in self.headers.get("Cookie", "").split(";")
        ]
        return any(secrets.compare_digest(given.encode(), own.encode()) for given, own in pairs)

    def do_GET(self) -> None:
        """Another host's name could be a site that has pointed itself at this machine."""
        if self.headers.get("Host", "").lower().partition(":")[0] not in (LOOPBACK, "localhost"):
            return self._answer(HTTPStatus.FORBIDDEN, f"Use {LOOPBACK} or localhost.".encode())
        path, _, query = self.path.partition("?")
        if not self._knows_secret(path):
            return self._answer(
                HTTPStatus.FORBIDDEN, b"Open the address that inbounds watch printed."
            )
        if path.strip("/") not in ("", self.server.secret):
            return self._answer(HTTPStatus.NOT_FOUND, b"There is only the one page.")
        try:
            tag, page = self.server.page()
        except (InboundsError, OSError) as error:
            return self._answer(HTTPStatus.SERVICE_UNAVAILABLE, str(error).encode())
        if query == f"seen={tag}":
            return self._answer(HTTPStatus.NO_CONTENT, b"")
        return self._answer(HTTPStatus.OK, page, "text/html")

    def log_message(self, *_: Any) -> None:
        """The page asks every few seconds."""
