"""What the figures of a learner and of the lab share. Markers repeat what colours say."""

import contextlib
import io
import textwrap
from collections.abc import Iterable
from typing import Any

from matplotlib import font_manager
from matplotlib.figure import Figure

from pbco_dist.core.palette import COLOURS

Style = dict[str, Any]

_MARKERS = "os^xD*vP<+"


class Sheet(Figure):
    """A figure that a notebook shows, also when pyplot was never imported."""

    def png(self, dpi: int = 100) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=dpi)
        return buffer.getvalue()

    def _repr_png_(self) -> bytes:
        return self.png()


def text(label: str, width: int = 1000) -> str:
    """As written. A legend would leave out a label that begins with an underscore, so a hair space comes first."""
    return "\N{HAIR SPACE}" * label.startswith("_") + textwrap.fill(label, width).replace("$", r"\$")


def fonts_for(labels: Iterable[str]) -> tuple[list[str], set[str]]:
    """Installed font families that together have the labels' characters, and the characters that none has."""
    families: list[str] = []
    lacking = {own for label in labels for own in label if not own.isspace()}
    usual = font_manager.findfont(font_manager.FontProperties())
    for path in (usual, *sorted({font.fname for font in font_manager.fontManager.ttflist})):
        with contextlib.suppress(OSError, RuntimeError):
            font = font_manager.get_font(path) if lacking else None
            found = {own for own in lacking if font and font.get_char_index(ord(own))}
            if font and found and "last" not in font.family_name.lower():  # Last Resort has a box for everything
                families, lacking = [*families, font.family_name], lacking - found
    return families, lacking


def nth_style(index: int) -> Style:
    return {"color": COLOURS[index % len(COLOURS)], "marker": _MARKERS[(index + index // 10) % len(_MARKERS)]}
