"""Settles 1,234 and 01/02/2024 from the table's other numbers and dates, or else refuses."""

from collections.abc import Iterable

import numpy as np

from pbco_dist.features.patterns import matches
from pbco_dist.readers.cells import Cells
from pbco_dist.readers.raw import Request

# What only an amount looks like. A version or an address says nothing.
_SHOWS = {
    "point": r"[^,]*\d\.\d+[^,.]*|.*\d,\d{3}(,\d{3}|\.\d).*",
    "comma": r"[^.]*\d,\d+[^,.]*|.*\d\.\d{3},\d.*|\D*\d+\.\d{3}\.\d{3}\D*",
}


def first_difference(readings: dict[str, np.ndarray]) -> int | None:
    first, *others = readings.values()
    differs = np.any([(first != other) & ~np.isnan(first) for other in others], axis=0)
    return int(np.argmax(differs)) if others and differs.any() else None


class Evidence:
    def __init__(self, columns: Iterable[Cells], request: Request, separator: str) -> None:
        self._columns, self._request, self._separator = list(columns), request, separator

    def mark(self, cells: Cells) -> str:
        """For a column in which every cell is a number."""
        readings = cells.complete(cells.as_numbers)
        if len(readings) == 1:
            return next(iter(readings))
        if self._request.decimal:
            return self._request.decimal
        if (row := first_difference(readings)) is None:
            shown = self._marks_shown()
            return shown.pop() if len(shown) == 1 else "point"
        has_comma, shown = "," in cells.cell(row), self._marks_shown()
        if shown == {"point"} or (not shown and not has_comma and self._separator != ";"):
            return "point"
        # Between commas, a bare 1.143 is no whole number unless the user says so.
        if shown == {"comma"} and (has_comma or self._separator not in (",", "")):
            return "comma"
        raise cells.refuse(row, "could have a decimal or a thousands mark. Set adversary.decimal=point or comma.")

    def _marks_shown(self) -> set[str]:
        only = ((other, [*other.complete(other.as_numbers)]) for other in self._columns if other.is_text)
        return {marks[0] for other, marks in only if len(marks) == 1 and self._shows(other, marks[0])}

    @staticmethod
    def _shows(cells: Cells, mark: str) -> bool:
        return bool(
            matches(cells.sample, _SHOWS[mark]).any() or (mark == "comma" and matches(cells.texts, _SHOWS[mark]).any())
        )

    def order(self, cells: Cells) -> str:
        """For a column in which every cell is a date. Empty if it is the same in every order."""
        readings, given = _likely(cells), self._request.date_order
        if given and (given in cells.complete(cells.as_dates) or len(cells.as_dates.values) == 1):
            return str(given)
        if given and given != "ymd" and given in cells.as_dates.values:
            stranger = int(cells.strangers(cells.as_dates.values[given])[0])
            raise cells.refuse(stranger, f"is not a date like the others, in the order {given}.")
        if (row := first_difference(readings)) is None:
            return next(iter(readings)) if len(readings) == 1 < len(cells.as_dates.values) else ""
        dated = (
            other for other in self._columns if not other.complete(other.as_numbers) and len(other.as_dates.values) > 1
        )
        only = ((other, [*_likely(other)]) for other in dated)
        shown = {orders[0] for other, orders in only if len(orders) == 1 and len(other.complete(other.as_dates)) < 3}
        shown &= readings.keys()
        if len(shown) == 1:
            return shown.pop()
        what = "year or the day" if "ymd" in readings else "day or the month"
        raise cells.refuse(row, f"could have the {what} first. Set adversary.date_order={' or '.join(readings)}.")


def _likely(cells: Cells) -> dict[str, np.ndarray]:
    """Year-first is rare with two digits. It counts only where it brings the dates much closer together."""
    readings = cells.complete(cells.as_dates)
    spans = {order: np.nanmax(days) - np.nanmin(days) for order, days in readings.items()}
    if (
        "ymd" in spans
        and len(spans) > 1
        and spans["ymd"] >= min(span for order, span in spans.items() if order != "ymd") / 2
    ):
        del readings["ymd"]
    return readings
