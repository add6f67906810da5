"""Errors that are shown to people without a traceback, and the wording that they share."""

import difflib
import re
from collections.abc import Iterable

_USER_INFO = re.compile(r"(?<=://)[^\s'\"]*@")
_SECRET_OPTION = re.compile(r"([?&][\w.-]*(?:key|token|secret|password|sig)[\w.-]*=)[^&\s'\"]*", re.I)


class InputError(ValueError):
    """A setting, file or argument that cannot be used. The message names the cause."""


def redact(text: str) -> str:
    """Hide the credentials of every URI in `text`."""
    return _SECRET_OPTION.sub(r"\1***", _USER_INFO.sub("***@", text))


def describe(error: BaseException) -> str:
    text = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return redact(text.strip())


def suggest(word: str, choices: Iterable[str]) -> str:
    """A hint for a misspelt name: the nearest choice, or else all of them."""
    names = sorted(choices)
    near = difflib.get_close_matches(word, names, n=1)
    if near:
        return f"Did you mean {near[0]!r}?"
    return f"Choose from: {', '.join(names[:30]) or '(none)'}{', …' if len(names) > 30 else ''}."


def format_bytes(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"
