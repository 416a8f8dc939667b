"""A request as the client sent it, before a reverse proxy changed it."""

import ipaddress
from contextlib import suppress

from starlette.datastructures import Headers, MutableHeaders
from starlette.types import Scope

from recon_service.settings import Settings


def as_sent(scope: Scope, settings: Settings) -> Scope:
    """With the public host and scheme, and a path without the root path, whether or not the proxy took that off."""
    scope, root = {**scope, "headers": list(scope["headers"])}, settings.root_path
    if root and scope["path"].startswith(f"{root}/"):
        scope["path"] = scope["path"].removeprefix(root)
    if _is_trusted(scope, settings):
        if host := _last(scope, "X-Forwarded-Host"):
            MutableHeaders(scope=scope)["Host"] = host
        if (scheme := _last(scope, "X-Forwarded-Proto").lower()) in ("http", "https"):
            scope["scheme"] = scheme if scope["type"] == "http" else scheme.replace("http", "ws")
    return scope


def _is_trusted(scope: Scope, settings: Settings) -> bool:
    with suppress(ValueError, TypeError):
        address = ipaddress.ip_address(scope["client"][0])
        address = getattr(address, "ipv4_mapped", None) or address
        return any(address in ipaddress.ip_network(str(each)) for each in settings.trusted_proxies)
    return False


def _last(scope: Scope, name: str) -> str:
    """Earlier values may be the client's own."""
    return ",".join(Headers(scope=scope).getlist(name)).rpartition(",")[2].strip()
