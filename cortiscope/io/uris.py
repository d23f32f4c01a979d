"""A store's URI: whether it is on this machine, and what of it may be stored or shown."""

import re
from typing import Any
from urllib.parse import parse_qsl, urlencode, urlsplit

from cortiscope.io.outputs import map_nested

# Any other parameter may be a secret: a token, a signature, or a whole connection string.
_HARMLESS = {
    "application_name",
    "charset",
    "check_same_thread",
    "connect_timeout",
    "driver",
    "host",
    "mode",
    "port",
    "sslmode",
    "sslrootcert",
    "timeout",
    "unix_socket",
    "uri",
}
_URI = re.compile(r"[A-Za-z][\w+.-]*://\S+")


def is_local(uri: str) -> bool:
    """Tell a file from a server. One on loopback may be a tunnel, or shared with others."""
    parts = urlsplit(without_secrets(uri))
    drive = len(parts.scheme) == 1
    in_files = drive or parts.scheme.partition("+")[0] in ("", "file", "sqlite")
    return in_files and parts.netloc in ("", "localhost") and not uri.startswith("databricks")


def without_secrets(uri: str) -> str:
    """Return the URI with no password, no token in place of a user, and no secret parameter."""
    scheme, slashes, rest = uri.partition("://")
    if not slashes:
        return uri
    user = ""
    if not rest.startswith("/"):
        # Passwords are typed unescaped, and urlsplit would end one at its first / ? or #.
        credentials, _, address = rest.rpartition("@")
        if ":" in credentials and re.search(r"[?;][^?;]*=", credentials):
            return f"{scheme}://"  # The @ may end a password, or stand within a parameter.
        if ":" in credentials or not re.search("[?;]", credentials):
            user, rest = credentials.partition(":")[0], address
    try:
        parts = urlsplit(f"//{rest}")
        parts.port  # noqa: B018  # It raises for `user:password` with no host.
    except ValueError:
        return f"{scheme}://"
    location = parts.netloc + parts.path
    if parts.netloc:  # Some drivers take parameters after a semicolon.
        location = location.partition(";")[0]
    elif not parts.query:
        return uri
    query = urlencode([pair for pair in parse_qsl(parts.query) if pair[0] in _HARMLESS], safe="/")
    named = f"{user}@" if user and not scheme.lower().startswith("http") else ""
    return f"{scheme}://{named}{location}?{query}".removesuffix("?")


def redacted(text: str) -> str:
    """Take the secrets out of each URI in a message."""
    return _URI.sub(lambda match: without_secrets(match[0]), text)


def redacted_yaml(text: str) -> str:
    """Take the secrets out of each value, which may hold spaces, quotes or line breaks."""

    import yaml  # Using a predictor imports this module, and need not wait for PyYAML.

    def public(value: Any) -> Any:
        if isinstance(value, str) and (match := _URI.search(value)):
            return value[: match.start()] + without_secrets(value[match.start() :])
        return value

    config = yaml.safe_load(text)
    if (cleaned := map_nested(public, config)) == config:
        return text
    return yaml.safe_dump(cleaned, sort_keys=False, allow_unicode=True)
