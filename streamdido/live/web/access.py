"""Who may connect. Loopback is trusted; anywhere else needs a token or an allow-list."""

from __future__ import annotations

import hmac
import ipaddress
import re
import ssl
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from streamdido.errors import InputError

_SHORTEST_TOKEN = 16


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str, option: str) -> Address:
        found = re.fullmatch(r"(?:\[(.+)\]:|([^:]+):)?([0-9]{1,5})", text)
        if not found or int(found[3]) > 65535:
            raise InputError(f"{option} {text}: write it as HOST:PORT, such as 127.0.0.1:8300")
        return cls(found[1] or found[2] or "127.0.0.1", int(found[3]))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True)
class Access:
    http: Address
    mllp: Address | None = None
    token: str | None = None
    allowed: Sequence[ipaddress.IPv4Network | ipaddress.IPv6Network] = ()
    http_tls: ssl.SSLContext | None = None
    mllp_tls: ssl.SSLContext | None = None

    def __post_init__(self) -> None:
        if self.token is not None and not re.fullmatch(f"[!-~]{{{_SHORTEST_TOKEN},}}", self.token):
            raise InputError(
                f"the token must be at least {_SHORTEST_TOKEN} ASCII characters, without spaces"
            )
        if not is_loopback(self.http.host) and not self.token:
            raise InputError(
                f"--http {self.http} is not loopback, so it needs a token; set STREAMDIDO_TOKEN "
                "or give --token-file"
            )
        if self.mllp and not is_loopback(self.mllp.host) and not self.allowed:
            raise InputError(
                f"--mllp {self.mllp} is not loopback, so it needs an allow-list of senders; give "
                "--allow ADDRESS or --allow NETWORK/BITS"
            )

    def admits_monitor(self, peer: str, through_http: bool) -> bool:
        """Monitors cannot send a token, so they are known by their address."""
        if not self.allowed:
            # With a token there may be a proxy in front, which makes every peer look local.
            return is_loopback(peer) and not (through_http and self.token)
        address = _ip(peer)
        return address is not None and any(address in network for network in self.allowed)

    def has_token(self, authorization: str) -> bool:
        scheme, _, given = authorization.partition(" ")
        matches = hmac.compare_digest(
            given.strip().encode(errors="replace"), (self.token or "").encode()
        )
        return bool(self.token) and scheme.lower() == "bearer" and matches

    def objection(self, host: str, origin: str | None) -> str | None:
        """Another site's page can make a browser send requests here, by our name or by its own."""
        if is_loopback(self.http.host) and not is_loopback(re.sub(r":\d+$", "", host).strip("[]")):
            return "the Host header does not name this machine's loopback"
        if origin is not None and origin.lower() not in (
            f"http://{host}".lower(),
            f"https://{host}".lower(),
        ):
            return "the request comes from another origin"
        return None


def is_loopback(host: str) -> bool:
    address = _ip(host)
    return address.is_loopback if address else host.lower() == "localhost"


def networks(texts: Sequence[str]) -> list[ipaddress.IPv4Network | ipaddress.IPv6Network]:
    try:
        return [ipaddress.ip_network(part.strip(), False) for t in texts for part in t.split(",")]
    except ValueError as error:
        raise InputError(f"--allow: {error}") from None


def tls_context(certificate: Path | None, key: Path | None) -> ssl.SSLContext | None:
    if certificate is None:
        if key:
            raise InputError("--tls-key needs --tls-cert")
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(certificate, key, password="")
    except OSError as error:
        raise InputError(
            f"{certificate}: cannot be used ({error}); give it and its key as unencrypted PEM"
        ) from None
    return context


def _ip(text: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        address = ipaddress.ip_address(text)
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address
