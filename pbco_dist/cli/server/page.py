"""The status page. It runs no script, and all text in it is escaped."""

import base64
import threading
from html import escape

from pbco_dist.serving.learner import parts_of
from pbco_dist.serving.shared import SharedLearner

POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; frame-ancestors 'none'"
_STYLE = """body { font: 16px/1.5 system-ui, sans-serif; max-width: 46em; margin: 1em auto; padding: 0 .8em }
h1, p, td { overflow-wrap: anywhere } img { max-width: 100% } table { border-collapse: collapse; width: 100% }
th, td { text-align: left; padding: .2em .6em .2em 0; border-bottom: 1px solid #ccc } .trouble { color: #b00 }"""
_drawing = threading.Lock()  # matplotlib is not safe in threads


def status_page(learner: SharedLearner, name: str) -> str:
    status = learner.status()
    verdict, *lines = map(escape, str(status).split("\n"))
    with _drawing:
        image = base64.b64encode(status.figure().png(130)).decode()
    ranges = found if isinstance(found := learner.action_range, dict) else {"action": found}
    default = parts_of(learner)[0].options.guards.default
    defaults = default if isinstance(found, dict) and default else {"action": default} if default is not None else {}
    knobs = (
        (
            knob,
            "{:g} to {:g}".format(*own) if isinstance(own, tuple) else ", ".join(map(str, own)),
            defaults.get(knob, ""),
        )
        for knob, own in ranges.items()
    )
    models = (
        (own["version"], f"{own['rounds']:,}", f"{own['made']:%Y-%m-%d %H:%M:%S}") for own in learner.models()[::-1]
    )
    return f"""<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="refresh" content="15"><link rel="icon" href="data:,">
<title>{escape(name)}</title><style>{_STYLE}</style>
<h1>{escape(name)}</h1><p class="trouble">{escape(learner.trouble or "")}</p>
<p><strong>{verdict}</strong></p>{"".join(f"<p>{line}</p>" for line in lines)}
<img alt="The gain and the limited outcomes, by round" src="data:image/png;base64,{image}">
<h2>Knobs</h2>{_table(("Knob", "Values", "Default"), *knobs)}
<h2>Models that can be restored</h2>{_table(("Version", "Rounds", "Made (UTC)"), *models)}
<p><a href="docs">The routes</a> · <a href="status">This status as JSON</a> ·
<a href="metrics">Metrics</a></p></html>"""


def _table(*rows: tuple[object, ...]) -> str:
    tags = ["th", *["td"] * len(rows)]
    cells = (
        "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in row) for tag, row in zip(tags, rows, strict=False)
    )
    return f"<table>{''.join(f'<tr>{row}</tr>' for row in cells)}</table>"
