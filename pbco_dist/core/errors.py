"""Errors that are shown to people without a traceback, and the wording that they share."""

import contextlib
import difflib
import re
import sys
import sysconfig
import traceback
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

_USER_INFO = re.compile(r"(?:(?<=://)|(?<=\w:/)(?=[^/\s'\"]*:))[^\s'\"]*@")  # a Path makes one slash of the two
_SECRET_OPTION = re.compile(r"([?&][\w.-]*(?:key|token|secret|password|sig)[\w.-]*=)[^&\s'\"]*", re.I)


class InputError(ValueError):
    """A setting, file or argument that cannot be used. The message names the cause."""


class InterfaceError(InputError):
    """A user's class does not keep to its interface. No game of it can succeed, so the sweep ends."""


class DataWarning(UserWarning):
    """The data breaks an assumption. The message says which, and what to do."""


class NotInstalledError(ImportError):
    """Only the learner's own wheel is installed, and this needs more."""


@contextlib.contextmanager
def naming_what_to_install() -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        if (Path(__file__).parents[1] / "lab" / "__init__.py").exists():
            raise
        missing = "the lab" if (error.name or "").startswith("pbco_dist") else error.name
        remedy = "Uninstall it, and install the whole of pbco-dist: `pip install .` in a checkout, or its git URL"
        raise NotInstalledError(f"This needs {missing}, which pbco-dist-core leaves out. {remedy}.") from None


def warn_of_data(message: str) -> None:
    """The warning points to the caller's own line."""
    frame: Any = sys._getframe()
    level, package = 1, str(Path(__file__).parents[1])
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DataWarning, stacklevel=level)


def redact(text: str) -> str:
    """Hide the credentials of every URI in `text`."""
    return _SECRET_OPTION.sub(r"\1***", _USER_INFO.sub("***@", text))


def describe(error: BaseException) -> str:
    text = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return redact(text.strip())


def describe_with_place(error: BaseException) -> str:
    """With the file and line, if the error came out of a user's code."""
    frames = traceback.extract_tb(error.__traceback__)
    ours = [Path(frame.filename).is_relative_to(Path(__file__).parents[1]) for frame in frames]
    called = (
        [frame for frame, is_ours in zip(frames, ours, strict=True) if not is_ours][ours.index(True) :]
        if any(ours)
        else []
    )
    libraries = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
    own = [frame for frame in called if not frame.filename.startswith((*libraries, "<frozen"))]
    if not own and (not called or isinstance(error, InputError)):
        return describe(error)
    frame = own[-1] if own else called[0]  # the class may be an installed one
    return f"{describe(error)} ({redact(frame.filename)}, line {frame.lineno}, in {frame.name})"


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
