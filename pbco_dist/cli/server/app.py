"""The routes. Those of a round run in the event loop, as they take less time than a hand-over to a thread would."""

import json
import math
import signal
import socket
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import asdict, fields
from typing import Any

import uvicorn
from fastapi import FastAPI, Request
from fastapi.responses import HTMLResponse, Response
from fastapi_offline import FastAPIOffline
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from pydantic import BaseModel, ConfigDict, Field, ValidationError
from starlette.exceptions import HTTPException

from pbco_dist.cli.server.gate import MOST_BYTES, Gate
from pbco_dist.cli.server.page import POLICY, status_page
from pbco_dist.core.archive import DamagedError
from pbco_dist.core.errors import InputError
from pbco_dist.serving.contexts import is_table
from pbco_dist.serving.journal import JournalError
from pbco_dist.serving.shared import NotOpenError, SharedLearner

_ABOUT = f"""Ask `/act` what to play, and report what came of it to `/observe` or `/fail`. A body is JSON of at most
{MOST_BYTES:,} bytes. An error is `{{"error": "its cause"}}`: 422 for bad input, 409 for a decision that is not open,
and 503 if the learner's file cannot be written."""
_DEEPEST = 8  # levels of a context


class _Body(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class Question(_Body):
    context: dict[str, Any] | list[float | None] | None = Field(None, description="What is known before the action.")
    action_range: Any = Field(None, description="Narrower ranges or fewer choices, for this call.", examples=[None])


class Failure(_Body):
    id: str = Field(description="As `/act` gave it.")


class Observation(Failure):
    loss: float = Field(description="Lower is better.")
    outcomes: dict[str, float] | None = Field(None, description="A number for each of the learner's limits.")
    action: Any = Field(None, description="What was played, if that was not the decision's action.", examples=[None])


class Prediction(BaseModel):
    action: Any


class Choice(Prediction):
    id: str
    density: float | None
    probability: float | None


class _Metrics(Collector):
    def __init__(self, learner: SharedLearner) -> None:
        self._learner, self.answered, self.refused = learner, Counter[str](), Counter[str]()

    def collect(self) -> Iterator[Metric]:
        for name, label, counts in (("answered", "route", self.answered), ("refused", "code", self.refused)):
            family = CounterMetricFamily(f"pbco_requests_{name}", f"Requests that this server {name}.", labels=[label])
            for value, count in list(counts.items()):
                family.add_metric([value], count)
            yield family
        status = self._learner.status()
        for name, value in _fields(status).items():
            if isinstance(value, int | float):
                yield GaugeMetricFamily(f"pbco_{name}", f"The status's {name}.", value)
        for name in ("mean", "limit"):
            gauges = GaugeMetricFamily(f"pbco_outcome_{name}", f"Each limited outcome's {name}.", labels=["outcome"])
            for outcome, limit in status.limits.items():
                gauges.add_metric([outcome], getattr(limit, name))
            yield gauges
        yield GaugeMetricFamily("pbco_model_version", "Of the latest model.", self._learner.models()[-1]["version"])


def _fields(status: Any) -> dict[str, Any]:
    return {own.name: getattr(status, own.name) for own in fields(status) if own.repr}


def _json(content: Any, code: int = 200) -> Response:
    """In ASCII, so that any text can be sent back."""
    try:
        text = json.dumps(content, allow_nan=False)
    except ValueError:
        text = json.dumps(_finite(content))
    return Response(text, code, {"X-Content-Type-Options": "nosniff"}, "application/json")


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _one_context(question: Question) -> Any:
    values = [question.context, question.action_range]
    for _ in range(_DEEPEST):
        parts = (own.values() if isinstance(own, dict) else own for own in values if isinstance(own, dict | list))
        if not (values := [item for part in parts for item in part]):
            break
    if values or is_table(question.context):
        raise InputError(f"The context should be one object or list, at most {_DEEPEST} levels deep.")
    return question.context


def make_app(learner: SharedLearner, name: str, token: str | None = None) -> FastAPI:
    app = FastAPIOffline(
        title="pbco-dist", description=_ABOUT, redoc_url=None, swagger_ui_parameters={"validatorUrl": None}
    )
    app.add_middleware(Gate, token=token)
    (registry := CollectorRegistry()).register(metrics := _Metrics(learner))
    ProcessCollector(registry=registry)

    def post(kind: type[_Body], summary: str, gives: Any = None) -> Callable[[Callable[[Any], Any]], None]:
        """The route has its function's name. Pydantic reads the bytes itself, which is quicker than FastAPI's way."""

        def add(answer: Callable[[Any], Any]) -> None:
            async def route(request: Request) -> Response:
                body = await request.body()
                if body and not request.headers.get("content-type", "").lower().startswith("application/json"):
                    raise HTTPException(415, "Send JSON, with the header `Content-Type: application/json`")
                found = answer(kind.model_validate_json(body or b"{}"))
                metrics.answered[answer.__name__] += 1
                return _json(found or {})

            body = {"requestBody": {"content": {"application/json": {"schema": kind.model_json_schema()}}}}
            app.post(f"/{answer.__name__}", summary=summary, response_model=gives, openapi_extra=body)(route)

        return add

    @post(Question, "Choose an action", Choice)
    def act(question: Question) -> dict[str, Any]:
        decision = learner.act(_one_context(question), question.action_range)
        return {name: getattr(decision, name) for name in ("id", "action", "density", "probability")}

    @post(Observation, "Report a decision's loss, once. It is stored when the answer comes.")
    def observe(told: Observation) -> None:
        learner.observe(told.id, told.loss, told.action, told.outcomes)

    @post(Failure, "Report that a decision's action crashed or timed out")
    def fail(told: Failure) -> None:
        learner.fail(told.id)

    @post(Question, "The best known action, with no exploration", Prediction)
    def predict(question: Question) -> dict[str, Any]:
        return {"action": learner.predict(_one_context(question), question.action_range)}

    @app.get("/status", summary="The gain over the default, the limits and the failures. An unknown number is null.")
    def status() -> Response:
        found = learner.status()
        limits = {outcome: asdict(limit) for outcome, limit in found.limits.items()}
        return _json(_fields(found) | {"limits": limits, "verdict": found.verdict, "text": str(found)})

    @app.get("/health", summary="200 while the learner's file works, and else 503")
    async def health() -> Response:
        return _json({"ok": not learner.trouble}, 503 if learner.trouble else 200)

    @app.get("/metrics", response_class=Response, summary="For Prometheus")
    def prometheus() -> Response:
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)

    @app.get("/", response_class=HTMLResponse, summary="The status, for people")
    def page() -> Response:
        text = status_page(learner, name).encode(errors="replace")
        return HTMLResponse(text, headers={"Content-Security-Policy": POLICY})

    async def refuse(request: Request, error: Exception) -> Response:
        code, cause = _refusal(error)
        metrics.refused[str(code)] += 1
        response = _json({"error": cause}, code)
        response.headers.update(getattr(error, "headers", None) or {})
        return response

    for kind in (InputError, ValidationError, HTTPException):
        app.add_exception_handler(kind, refuse)
    return app


def _refusal(error: Exception) -> tuple[int, str]:
    if isinstance(error, HTTPException):
        return error.status_code, f"{error.detail}."
    if isinstance(error, ValidationError):
        first = error.errors()[0]
        return 422, f"{first['loc'][0] if first['loc'] else 'The body'}: {first['msg']}."
    is_ours = isinstance(error, JournalError | DamagedError)
    return 503 if is_ours else 409 if isinstance(error, NotOpenError) else 422, str(error)


def run(app: FastAPI, listener: socket.socket) -> None:
    """Until SIGTERM or Ctrl-C. It answers the requests that it has begun, and then raises the signal again."""
    signal.signal(signal.SIGTERM, lambda *_: None)
    options: Any = {"lifespan": "off", "ws": "none", "timeout_graceful_shutdown": 10}
    uvicorn.Server(uvicorn.Config(app, log_level="warning", access_log=False, **options)).run([listener])


def serve(learner: SharedLearner, name: str, listener: socket.socket, token: str | None) -> None:
    run(make_app(learner, name, token), listener)
