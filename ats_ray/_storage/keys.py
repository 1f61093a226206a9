"""Keeping keys and tokens out of all that is printed or stored. Imports neither torch nor Ray."""

import itertools
import os
import pickle
import pickletools
import re
from typing import Any
from urllib.parse import unquote

SECRET_NAME = re.compile(r"(?i)secret|password|token$|(access|account|storage)_key|connection_string")
_OUR_VARIABLES = ("AWS_", "AZURE_", "GOOGLE_", "RAY_AUTH_", "ATS_RAY_")
_USER_PART = re.compile(r"(?<=://)([^/@\s]*?):(?!\d+/)([^?\s]*)@")
_OPTION = re.compile(r"(?i)(?<=[?&])(sig|\w*(token|secret|password|key)\w*)=[^&\s']*&?")
_LEAST_WHOLE, _LEAST_PART = 8, 16  # a shorter secret could as well be a word, or part of one
_seen: set[str] = set()


def without_secrets(text: str) -> str:
    """The text without the `key:secret@` of any URI in it, nor a signature or token among its options."""
    return _OPTION.sub("", _USER_PART.sub("", text)).rstrip("?&")


def remember_secrets(uri: str) -> None:
    """So that they are known again where they stand alone."""
    for parts in _USER_PART.findall(uri):
        _seen.update(parts, map(unquote, parts))


def scrubbed(value: Any) -> Any:
    """JSON data without the keys in its URIs, nor any that this process holds for a store or a cluster."""
    secrets = _known()

    def scrub(part: Any) -> Any:
        if isinstance(part, dict):
            return {name: scrub(each) for name, each in part.items()}
        if isinstance(part, list):
            return [scrub(each) for each in part]
        return _scrubbed_text(part, secrets) if isinstance(part, str) else part

    return scrub(value)


def scrubbed_pickle(data: bytes) -> bytes:
    """The same for every string in a pickle. A pickler has no hook for strings."""
    secrets, parts, changed = _known(), list[bytes](), False
    if b"://" not in data and not any(secret.encode(errors="replace") in data for secret in secrets):
        return data
    steps = itertools.chain(pickletools.genops(data), [(None, None, len(data))])
    for (operation, argument, start), (_, _, end) in itertools.pairwise(steps):
        if isinstance(argument, str) and (text := _scrubbed_text(argument, secrets)) != argument:
            encoded, changed = text.encode(errors="surrogatepass"), True
            parts.append(pickle.BINUNICODE + len(encoded).to_bytes(4, "little") + encoded)
        elif operation and operation.name != "FRAME":  # frames are optional, and their lengths would be wrong
            parts.append(data[start:end])
    return b"".join(parts) if changed else data


def _known() -> set[str]:
    names = (name for name in os.environ if name.startswith(_OUR_VARIABLES) and SECRET_NAME.search(name))
    return {secret for secret in (*_seen, *map(os.environ.__getitem__, names)) if len(secret) >= _LEAST_WHOLE}


def _scrubbed_text(text: str, secrets: set[str]) -> str:
    if "://" in text and (_USER_PART.search(text) or _OPTION.search(text)):
        text = without_secrets(text)
    for secret in sorted(secrets, key=len, reverse=True):  # one may lie within another
        if text == secret or len(secret) >= _LEAST_PART:
            text = text.replace(secret, "")
    return text
