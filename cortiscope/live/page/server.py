"""The page's server. It only answers, so a slow browser gets fewer updates and holds up nothing."""

import errno
import ipaddress
import json
import secrets
import socket
import socketserver
import sys
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib import resources
from typing import Any
from urllib.parse import parse_qs, urlsplit

from cortiscope.live.page.view import View
from features.errors import InputError, warn

_PORT = 8765
_MOST_CONNECTIONS = 32
_IDLE_SECONDS = 10.0
_FILES = {
    "/": ("monitor.html", "text/html"),
    "/participant": ("participant.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    **{
        f"/{name}.js": (f"{name}.js", "text/javascript")
        for name in ("common", "drawing", "monitor", "participant")
    },
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",
}


class Server(socketserver.ThreadingTCPServer):
    """Not `http.server`'s, which asks the DNS for its own name."""

    daemon_threads = True
    request_queue_size = _MOST_CONNECTIONS
    allow_reuse_address = sys.platform != "win32"  # where it would share a port that is in use

    def __init__(self, view: View, host: str | None, port: int | None) -> None:
        self.view, host = view, (host or "127.0.0.1").strip("[]")
        self.key = secrets.token_hex(16)
        """The first part of every path, since any user of the machine can reach loopback."""
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self._places, self.closed = threading.BoundedSemaphore(_MOST_CONNECTIONS), False
        if port is not None and not 0 <= port < 2**16:
            raise InputError(f"--port must lie between 0 and 65535, not {port}.")
        try:
            self._listen(host, port)
        except (OSError, TypeError) as error:
            raise InputError(
                f"The page cannot be served on {host}, port {_PORT if port is None else port}: "
                f"{getattr(error, 'strerror', None) or error}. Choose another --host or --port."
            ) from error
        bound = ipaddress.ip_address(str(self.server_address[0]))
        self._private, self._names = bound.is_loopback, {"localhost", host.lower()}
        if not self._private:
            hostname = socket.gethostname().lower()
            self._names |= {hostname, f"{hostname}.local"}
            warn("The page is not encrypted, so whoever can watch this network can see the signal.")
        shown = (
            socket.gethostname() if bound.is_unspecified else f"[{host}]" if ":" in host else host
        )
        self.address = f"http://{shown}:{self.server_address[1]}/{self.key}/"
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def close(self) -> None:
        self.closed = True
        self.shutdown()
        self.server_close()

    def answers_to(self, host: str) -> bool:
        """Another site can point its own name at this machine, and so read the page."""
        try:
            name = urlsplit(f"//{host}").hostname or ""
            return name in self._names or ipaddress.ip_address(name).is_loopback >= self._private
        except ValueError:
            return False

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._places.acquire(blocking=False)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._places.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # That is a browser which has gone.
            super().handle_error(request, client_address)

    def _listen(self, host: str, port: int | None) -> None:
        try:
            super().__init__((host, _PORT if port is None else port), _Handler)
        except OSError as error:
            if port is not None or error.errno != errno.EADDRINUSE:
                raise
            super().__init__((host, 0), _Handler)


class _Handler(BaseHTTPRequestHandler):
    server: Server
    protocol_version = "HTTP/1.1"
    timeout = _IDLE_SECONDS
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        server, (route, _, query) = self.server, self.path.partition("?")
        key, slash, rest = route.removeprefix("/").partition("/")
        path, has_key = slash + rest, secrets.compare_digest(key.encode(), server.key.encode())
        if server.closed:
            self.send_error(HTTPStatus.GONE, "The stream has ended")
        elif not (has_key and path and server.answers_to(self.headers.get("Host", ""))):
            self.send_error(HTTPStatus.FORBIDDEN, "Open the page at the address that was printed")
        elif path in _FILES:
            name, kind = _FILES[path]
            self._send(resources.files(__package__).joinpath("static", name).read_bytes(), kind)
        elif path == "/description":
            self._send_json(server.view.description())
        elif path == "/feedback":
            self._send_json(server.view.feedback())
        elif path == "/state":
            page = parse_qs(query).get("page", ["0"])[0][:6]
            self._send_json(server.view.state(int(page) if page.isdecimal() else 0))
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    def log_message(self, format: str, *args: Any) -> None:
        pass

    def _send_json(self, value: dict[str, Any]) -> None:
        text = json.dumps(value, separators=(",", ":"))
        self._send(text.encode(), "application/json")

    def _send(self, content: bytes, kind: str) -> None:
        self.send_response(HTTPStatus.OK)
        headers = {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": str(len(content))}
        for name, value in (_HEADERS | headers).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content)
