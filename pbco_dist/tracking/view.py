"""The saved view of MLflow's UI that our link opens: an output's cells, their regret, and their curves."""

import json
from typing import Any

_COLUMNS = ("params.`learner`", "params.`d`", "params.`loss`", "metrics.`regret`", "metrics.`progress`")
_SECTION = "pbco"


def page(experiment: str, store_tag: str, mode: str = "CHART") -> str:
    """`mode` is CHART or TABLE. Without `workflowType` the UI opens on its view for language models."""
    query = f"workflowType=machine_learning&viewStateShareKey={_key(store_tag)}&compareRunsMode={mode}"
    return f"/#/experiments/{experiment}/runs?{query}"


def tags(store_tag: str) -> dict[str, str]:
    """The experiment's tag that holds the view."""
    of_store = f"tags.`pbco.store` = '{store_tag}' AND " if store_tag else ""
    view = {
        "searchFilter": of_store + "tags.`pbco.version` = 'current'",
        # Running cells first. Sorted by time, the cells would be folded into their parent's row.
        "orderByKey": "metrics.`progress`",
        "orderByAsc": True,
        "selectedColumns": _COLUMNS,
        "runsHiddenMode": "SHOW_ALL",
        "compareRunSections": [
            {"uuid": _SECTION, "name": "Regret", "display": True, "isReordered": True, "columns": 3, "cardHeight": 600}
        ],
        "compareRunCharts": [
            _chart("BAR", "regret", "Final regret"),
            _chart("LINE", "regret", "Regret by round"),
            _chart("LINE", "live_loss", "Mean loss so far, during play"),
        ],
        "isAccordionReordered": True,
    }
    return {f"mlflow.sharedViewState.{_key(store_tag)}": json.dumps(view)}


def _key(store_tag: str) -> str:
    return f"pbco{store_tag[:8]}"


def _chart(kind: str, metric: str, title: str) -> dict[str, Any]:
    chart = {
        "uuid": f"{kind}-{metric}",
        "type": kind,
        "metricKey": metric,
        "displayName": title,
        "metricSectionId": _SECTION,
    }
    line = {
        "xAxisKey": "step",
        "xAxisScaleType": "log",
        "scaleType": "linear",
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
