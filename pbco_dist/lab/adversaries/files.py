"""What the adversaries that read a user's table have in common."""

import functools
from dataclasses import fields
from typing import TYPE_CHECKING, Any, ClassVar, Literal

from pydantic import field_validator

from pbco_dist.core.errors import InputError, redact
from pbco_dist.core.spec import Count, digest
from pbco_dist.lab.adversaries.adversary import Adversary

if TYPE_CHECKING:
    from pbco_dist.readers.raw import RawTable, Request

_frames: dict[str, Any] = {}  # tables in memory, by the names that stand for them in a config


class FromFile(Adversary):
    # What these keys do to the rows shows in the rows' digest.
    reading_keys: ClassVar[frozenset[str]] = frozenset(
        {"path", "encoding", "separator", "decimal", "date_order", "quote", "comment", "header", "sheet"}
    )

    path: str
    categories: tuple[str, ...] = ()
    encoding: str | None = None
    separator: str | None = None
    decimal: Literal["point", "comma"] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    quote: Literal["double", "single", "none"] | None = None
    comment: Literal["#", "none"] | None = None
    header: Count | None = None
    sheet: str | None = None

    @field_validator("drop", "categories", "knobs", "context", mode="before", check_fields=False)
    @classmethod
    def _one_name_is_a_list(cls, value: Any) -> Any:
        return (value,) if isinstance(value, str | int) else value

    def identity(self) -> dict[str, Any]:
        return {key: value for key, value in super().identity().items() if key not in self.reading_keys}

    def prepared(self, table: "RawTable", request: "Request") -> Any:
        """What it needs of the table."""
        raise NotImplementedError

    def read(self, target: str) -> Any:
        """The result of `prepared`."""
        from pbco_dist.readers.raw import Request
        from pbco_dist.readers.reader import locate

        keys: dict[str, Any] = {key.name: getattr(self, key.name, ()) for key in fields(Request)[1:]}
        request = Request(target, **keys)
        parts = [] if self.path in _frames else locate(self.path)[1]
        stamp = tuple((part.path, part.mtime_ns, part.size) for part in parts)
        return _load(self.model_copy(update=self.playing_keys), request, stamp)

    @property
    def playing_keys(self) -> dict[str, Any]:
        """Fixed values of the keys that do not matter to `prepared`, so that a sweep over them reads once."""
        return {"noise": 0.0}


def hold(frame: Any) -> str:
    """The `path` that stands for a pandas, polars or Arrow table until `forget_tables`."""
    names = getattr(frame, "column_names", None) or getattr(frame, "columns", ())
    name = f"(in memory: {digest(list(map(str, names)))[:6]}-{len(_frames)})"
    _frames[name] = frame
    return name


def forget_tables() -> None:
    _frames.clear()
    _load.cache_clear()


@functools.cache
def _load(spec: FromFile, request: "Request", stamp: tuple[Any, ...]) -> Any:
    """Read once for all the cells of a sweep. `stamp` makes a changed file a new one."""
    from pbco_dist.readers.columnar import from_frame
    from pbco_dist.readers.reader import UNREADABLE, read_table

    try:
        path = spec.path
        table = from_frame(_frames[path], request) if path in _frames else read_table(path, request)
        return spec.prepared(table, request)
    except InputError:
        raise
    except UNREADABLE as error:
        raise InputError(redact(f"adversary.path: cannot read {path}: {' '.join(str(error).split())[:300]}")) from None
