"""How a policy's action depends on the columns that matter most to it."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np

from pbco_dist.analysis.style import COLOURS, fonts_for, sheets, text
from pbco_dist.base.jit import Floats
from pbco_dist.tables.column import Column
from pbco_dist.tables.dataset import Dataset

_SAMPLE, _POINTS, _MOST_LABELS, _MOST_PANELS = 500, 25, 12, 6


class Dependence(NamedTuple):
    column: Column
    values: Floats  # numbers, or labels' codes
    actions: Floats  # by value, for each context of a sample

    @property
    def importance(self) -> float:
        return float(self.actions.std(axis=0).mean())


def dependences(dataset: Dataset, predict: Callable[[Floats], Floats]) -> list[Dependence]:
    """Each column in turn takes a range of its values, while the others keep theirs. The most important come first."""
    contexts, found, first = dataset.arrays[0], [], 1
    sample = contexts[:: -(-len(contexts) // _SAMPLE)]
    for column, values in zip(dataset.encoder.columns, dataset.values, strict=True):
        features, donors = slice(first, first := first + column.width), _donors(column, values)
        varied = np.repeat(sample[None], len(donors), axis=0)
        varied[:, :, features] = contexts[donors, None, features]
        actions = predict(varied.reshape(-1, contexts.shape[1])).reshape(len(donors), -1)
        found.append(Dependence(column, values[donors], actions))
    return sorted(found, key=lambda own: -own.importance)[:_MOST_PANELS]


def _donors(column: Column, values: Floats) -> np.ndarray:
    """Rows that hold typical values."""
    if column.kind == "category":
        _, rows, counts = np.unique(values, return_index=True, return_counts=True)
        return rows[np.argsort(-counts)[:_MOST_LABELS]]
    order = np.argsort(values)[: np.count_nonzero(values == values)]
    return order[(np.linspace(0.02, 0.98, _POINTS) * len(order)).astype(int)]


def draw(found: list[Dependence], action: str, path: Path) -> str:
    """Returns a note, if no font can show some characters. They are then written as their Unicode numbers."""
    families, lacking = fonts_for([action, *(name for own in found for name in (own.column.name, *own.column.levels))])

    def shown(label: str, width: int = 1000) -> str:
        return text("".join(f"<{ord(own):04X}>" if own in lacking else own for own in label), width)

    def panel(axes: Any, own: Dependence) -> None:
        (low, high), middle = np.quantile(own.actions, [0.1, 0.9], axis=1), np.median(own.actions, axis=1)
        if own.column.kind == "category":
            labels = [*own.column.levels, "(other)"]
            axes.errorbar(range(len(middle)), middle, [middle - low, high - middle], fmt="o", color=COLOURS[0])
            names = [shown(labels[int(code)][:20] or "(missing)") for code in own.values]
            axes.set_xticks(range(len(middle)), names, rotation=30, ha="right")
        else:
            values = (86400 * own.values).astype("datetime64[s]") if own.column.kind == "date" else own.values
            axes.plot(values, middle, color=COLOURS[0])
            axes.fill_between(values, low, high, color=COLOURS[0], alpha=0.15, linewidth=0)
            axes.tick_params(axis="x", labelrotation=30 * (own.column.kind == "date"))
        axes.set(xlabel=shown(own.column.name, 40), ylabel=shown(action, 40))

    with matplotlib.rc_context({"font.family": [*matplotlib.rcParams["font.family"], *families]}):
        (sheet,) = sheets(found, panel, "The learner's action: the median over contexts, and the middle 80%")
        for axes in sheet.axes[1:]:
            axes.sharey(sheet.axes[0])
        sheet.axes[0].autoscale()
        sheet.savefig(path, dpi=120)
    characters = "".join(sorted(lacking)[:20])
    return (
        characters and f"No installed font has {characters!r}, so it shows their Unicode numbers. Install one that has."
    )
