"""The known function g(w; x) that turns parameters and a context into a prediction."""

import math
from typing import ClassVar, NamedTuple

from pbco_dist.core.callback import call_python
from pbco_dist.core.jit import Floats, jit
from pbco_dist.core.spec import Count, Positive, Spec
from pbco_dist.core.vector import dot, set_scaled

LINEAR, NETWORK, PYTHON = range(3)


class Form(NamedTuple):
    """A model as compiled code sees it."""

    kind: int
    hidden: int = 1
    gain: float = 1.0
    address: int = 0  # of the callback, for a model written in Python


class Model(Spec):
    def size(self, d: int) -> int:
        """The number of parameters."""
        return d

    def bounds(self, radius: float, context_norm: float) -> tuple[float, float]:
        """The largest |g| and the largest ‖∇g‖, the paper's D."""
        raise NotImplementedError

    def form(self) -> Form:
        raise NotImplementedError


class Linear(Model):
    name: ClassVar[str] = "linear"

    def bounds(self, radius: float, context_norm: float) -> tuple[float, float]:
        return radius * context_norm, context_norm

    def form(self) -> Form:
        return Form(LINEAR)


class Link(Model):
    """tanh(gain·⟨w, x⟩)."""

    name: ClassVar[str] = "link"
    gain: Positive = 2.0

    def bounds(self, radius: float, context_norm: float) -> tuple[float, float]:
        return math.tanh(self.gain * radius * context_norm), self.gain * context_norm

    def form(self) -> Form:
        return Form(NETWORK, 1, self.gain)


class Network(Model):
    """One tanh layer: Σⱼ ±(tanh(gain·⟨wⱼ, x⟩ + bⱼ) − tanh bⱼ)/√hidden.

    The signs alternate and the biases are spread over (−1, 1). Both are fixed: with trained output
    weights, w = 0, where the paper's learners start, would be a stationary point.
    """

    name: ClassVar[str] = "network"
    hidden: Count = 3
    gain: Positive = 2.0

    def size(self, d: int) -> int:
        return self.hidden * d

    def bounds(self, radius: float, context_norm: float) -> tuple[float, float]:
        slope = self.gain * context_norm
        return min(slope * radius, 2 * math.sqrt(self.hidden)), slope

    def form(self) -> Form:
        return Form(NETWORK, self.hidden, self.gain)


MODELS = {spec.name: spec for spec in (Linear, Link, Network)}


@jit
def _unit(form: Form, w: Floats, x: Floats, j: int) -> tuple[float, float]:
    """A hidden unit's part of the prediction, and the factor of x in its gradient."""
    bias = (2 * j + 1) / form.hidden - 1
    weight = (1 - 2 * (j % 2)) / math.sqrt(form.hidden)
    level = math.tanh(form.gain * dot(w[j * x.size : (j + 1) * x.size], x) + bias)
    return weight * (level - math.tanh(bias)), weight * form.gain * (1 - level * level)


@jit
def predict(form: Form, w: Floats, x: Floats) -> float:
    if form.kind == LINEAR:
        return dot(w, x)
    if form.kind == PYTHON:
        return call_python(form.address, w.ctypes.data, 1, w.size, x.ctypes.data, x.size, 0)
    prediction = 0.0
    for j in range(form.hidden):
        prediction += _unit(form, w, x, j)[0]
    return prediction


@jit
def gradient(form: Form, w: Floats, x: Floats, out: Floats) -> None:
    if form.kind == LINEAR:
        set_scaled(out, 1.0, x)
    elif form.kind == PYTHON:
        call_python(form.address, w.ctypes.data, 0, w.size, x.ctypes.data, x.size, out.ctypes.data)
    else:
        for j in range(form.hidden):
            set_scaled(out[j * x.size :], _unit(form, w, x, j)[1], x)


@jit
def predict_points(form: Form, points: Floats, x: Floats, out: Floats) -> None:
    """g for many parameters and one context."""
    count, size = points.shape
    if form.kind == PYTHON:
        call_python(form.address, points.ctypes.data, count, size, x.ctypes.data, x.size, out.ctypes.data)
    else:
        for i in range(count):
            out[i] = predict(form, points[i], x)


@jit
def predict_contexts(form: Form, w: Floats, contexts: Floats, out: Floats) -> None:
    """g for one parameter and many contexts. Unlike BLAS, a row's bits do not depend on the block."""
    for i in range(contexts.shape[0]):
        out[i] = predict(form, w, contexts[i])


@jit
def gradient_contexts(form: Form, w: Floats, contexts: Floats, out: Floats) -> None:
    """∇g at `w`, a row for each context."""
    for i in range(contexts.shape[0]):
        gradient(form, w, contexts[i], out[i])
