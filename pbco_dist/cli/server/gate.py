"""What every request passes first: who may ask, and how much they may send."""

import base64
import binascii
import hmac
import ipaddress
from urllib.parse import urlsplit

from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

MOST_BYTES = 1 << 20


class Gate:
    def __init__(self, app: ASGIApp, token: str | None) -> None:
        self._app, self._token = app, token and token.encode()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refusal, body, has_more = self._refusal(scope), bytearray(), scope["method"] == "POST"
        while has_more and not refusal:
            message = await receive()
            body += message.get("body", b"")
            has_more = message.get("more_body", False)
            if message["type"] == "http.disconnect":
                return
            if len(body) > MOST_BYTES:
                refusal = 413, f"The body is larger than {MOST_BYTES:,} bytes."
        if refusal:
            headers = {"WWW-Authenticate": 'Basic realm="any name, and the token as the password"'}
            return await JSONResponse({"error": refusal[1]}, refusal[0], headers if refusal[0] == 401 else None)(
                scope, receive, send
            )

        unread: list[Message] = [{"type": "http.request", "body": bytes(body)}]

        async def again() -> Message:
            return unread.pop() if unread else await receive()

        await self._app(scope, again, send)

    def _refusal(self, scope: Scope) -> tuple[int, str] | None:
        """A page of another site can reach loopback: directly, which Origin shows, or by a name of its own for it."""
        headers = dict(scope["headers"])
        host, origin = (headers.get(name, b"").decode("latin-1") for name in (b"host", b"origin"))
        is_foreign = headers.get(b"sec-fetch-site", b"none") not in (b"none", b"same-origin")
        is_link = scope["method"] == "GET" and headers.get(b"sec-fetch-dest") == b"document"
        if (origin and origin.partition("://")[2] != host) or (is_foreign and not is_link):
            return 403, "A web page of another origin may not use this server."
        if not self._token:
            return None if _is_loopback(host) else (403, "Without a token, the Host header should name loopback.")
        if scope["path"] != "/health" and not hmac.compare_digest(
            _borne(headers.get(b"authorization", b"")), self._token
        ):
            return 401, "The token is missing or wrong. Send the header `Authorization: Bearer TOKEN`."
        return None


def _is_loopback(host: str) -> bool:
    try:
        name = host if host.startswith("127.0.0.1:") and host[10:].isdigit() else urlsplit(f"//{host}").hostname
        return name is host or name == "localhost" or ipaddress.ip_address(name or "").is_loopback
    except ValueError:
        return False


def _borne(header: bytes) -> bytes:
    """A browser sends it as a password."""
    scheme, _, value = header.partition(b" ")
    try:
        return base64.b64decode(value).partition(b":")[2] if scheme.lower() == b"basic" else value.strip()
    except binascii.Error:
        return b""
