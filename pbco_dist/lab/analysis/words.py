"""Numbers as people read them."""

import math
from typing import Any


def show(value: float | None) -> str:
    if value is None or not math.isfinite(value):
        return "–"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.3g}".replace("1e+03", "1,000")


def show_estimate(row: dict[str, Any], name: str) -> str:
    low, high = row[f"{name}_low"], row[f"{name}_high"]
    return show(row[name]) + (f" [{show(low)}, {show(high)}]" if math.isfinite(low) and low < high else "")
