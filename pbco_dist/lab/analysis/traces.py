"""What a learner played, round by round."""

import numpy as np

from pbco_dist.core.drawing import Sheet, text
from pbco_dist.lab.analysis.curves import Curves
from pbco_dist.lab.analysis.style import styler
from pbco_dist.lab.store.store import Store

MOST_TRACES = 8
_MOST_POINTS, _STRETCHES = 2000, 60


def trace_figure(store: Store, cells: list[Curves]) -> Sheet | None:
    """The first traced instance of the first few cells."""
    parts = store.parts(kind="traces")
    traced, style = [cell for cell in cells if cell.id in parts], styler(cells)
    if not traced:
        return None
    shown = traced[:MOST_TRACES]
    figure = Sheet(figsize=(12, 2.5 * len(shown) + 0.5), layout="constrained")
    for cell, (by_round, losses, by_feature) in zip(shown, figure.subplots(len(shown), 3, squeeze=False), strict=True):
        table, colour = store.read_part(parts[cell.id][0])[1], style(cell)["color"]
        t, actions, loss = (table[name].to_numpy() for name in ("t", "action", "loss"))
        actions = np.stack(actions)[:, 0] if cell.keys["m"] > 1 else actions
        contexts = table["context"].combine_chunks().flatten().to_numpy().reshape(len(t), -1)
        dots = {"s": 3, "color": colour, "alpha": 0.5, "linewidths": 0, "rasterized": True}
        step = -(-len(t) // _MOST_POINTS)
        by_round.scatter(t[::step], actions[::step], **dots)
        by_round.set(xlabel="round t", ylabel="first action" if cell.keys["m"] > 1 else "action")
        by_round.set_title(text(f"{cell.setting} | {cell.title}", 55), fontsize=9)
        stretches = np.array_split(np.arange(len(t)), min(_STRETCHES, len(t)))
        losses.plot([t[rows].mean() for rows in stretches], [loss[rows].mean() for rows in stretches], color=colour)
        losses.set(xlabel="round t", ylabel=f"loss, mean of {len(stretches[-1]):,} round(s)")
        late = slice(len(t) * 3 // 4, None, -(-step // 4))
        feature = _most_telling(contexts[late], actions[late])
        by_feature.scatter(contexts[late, feature], actions[late], **dots)
        by_feature.set(xlabel=f"context[{feature}]", ylabel="action, last quarter")
    figure.suptitle(
        "One traced game of each cell" + f", for {len(shown)} of {len(traced)} cells" * (len(shown) < len(traced))
    )
    return figure


def _most_telling(contexts: np.ndarray, actions: np.ndarray) -> int:
    """The feature that is most correlated with the action."""
    spreads = contexts.std(axis=0)
    return int(np.argmax(np.abs((actions - actions.mean()) @ contexts) / np.where(spreads > 0, spreads, np.inf)))
