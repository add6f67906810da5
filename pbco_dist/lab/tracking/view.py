"""The saved views of MLflow's UI that our links open: a table of an output's cells, and one problem's curves."""

import json
import re
from typing import Any

from pbco_dist.lab.tracking.overview import Overview

_SECTION, _MOST_KEYS = "pbco", 6
_METRICS = ("regret", "mean_loss", "progress")


def page(experiment: str, store_tag: str, mode: str = "CHART") -> str:
    """`mode` is CHART or TABLE. Without `workflowType` the UI opens on its view for language models."""
    query = f"workflowType=machine_learning&viewStateShareKey={_key(store_tag, mode)}&compareRunsMode={mode}"
    return f"/#/experiments/{experiment}/runs?{query}"


def tags(store_tag: str, overview: Overview) -> dict[str, str]:
    """The experiment's tags that hold the views."""
    cells = [f"tags.`pbco.store` = '{store_tag}'"] * bool(store_tag) + ["tags.`pbco.version` = 'current'"]
    # A key or a value that could be taken for part of the query is left out.
    focus = [f"params.`{key}` = '{own}'" for key, own in overview.get("focus", {}).items() if _is_plain(f"{key}{own}")]
    keys = [key for key in overview.get("keys", ["learner", "d", "loss"]) if _is_plain(key)][:_MOST_KEYS]
    view = {
        # Sorted by time, the cells would be folded into their parent's row.
        "orderByKey": "metrics.`regret`",
        "orderByAsc": True,
        "selectedColumns": [*(f"params.`{key}`" for key in keys), *(f"metrics.`{own}`" for own in _METRICS)],
        "runsHiddenMode": "SHOW_ALL",
        "compareRunSections": [
            {"uuid": _SECTION, "name": "Regret", "display": True, "isReordered": True, "columns": 2, "cardHeight": 420}
        ],
        "compareRunCharts": [
            _chart("LINE", "regret", "Regret by round"),
            _chart("BAR", "regret", "Final regret"),
            _chart("LINE", "mean_loss", "Mean loss so far"),
            _chart("LINE", "live_loss", "Mean loss so far, during play"),
        ],
        "isAccordionReordered": True,
    }
    return {
        f"mlflow.sharedViewState.{_key(store_tag, mode)}": json.dumps({**view, "searchFilter": " AND ".join(terms)})
        for mode, terms in (("CHART", focus + cells), ("TABLE", cells))
    }


def _is_plain(text: str) -> bool:
    return bool(re.fullmatch(r"[\w.+-]+", text))


def _key(store_tag: str, mode: str) -> str:
    return f"pbco{store_tag[:8]}" + "table" * (mode == "TABLE")


def _chart(kind: str, metric: str, title: str) -> dict[str, Any]:
    chart = {
        "uuid": f"{kind}-{metric}",
        "type": kind,
        "metricKey": metric,
        "displayName": title,
        "metricSectionId": _SECTION,
    }
    line: dict[str, Any] = {
        "xAxisKey": "step",
        "xAxisScaleType": "log",
        "scaleType": "log" if metric == "regret" else "linear",
        "lineSmoothness": 0,
        "range": {},
        "selectedXAxisMetricKey": "",
    }
    return {
        **chart,
        "isGenerated": False,
        "deleted": False,
        "runsCountToCompare": 100,
        **(line if kind == "LINE" else {}),
    }
