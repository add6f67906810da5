"""The convex set 𝒲 that parameters come from: a ball or a box, centred at 0."""

import math
from typing import ClassVar, NamedTuple

import numpy as np

from pbco_dist.core.jit import Floats, jit
from pbco_dist.core.spec import Positive, Spec
from pbco_dist.core.vector import add_scaled, clip, dot, set_scaled


class Region(NamedTuple):
    """An action set in a given dimension."""

    is_box: bool
    size: int
    radius: float  # to the farthest point
    inradius: float  # to the nearest face: a box's half width

    @property
    def diameter(self) -> float:
        return 2 * self.radius

    @property
    def variance(self) -> float:
        """Of one coordinate, under the uniform distribution."""
        return self.inradius**2 / (3 if self.is_box else self.size + 2)

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        if self.is_box:
            return rng.uniform(-self.inradius, self.inradius, (count, self.size))
        return sample_ball(rng, count, self.size, self.radius)


class Ball(Spec):
    name: ClassVar[str] = "ball"
    radius: Positive | None = None

    def region(self, size: int, default_radius: float) -> Region:
        radius = self.radius or default_radius
        return Region(False, size, radius, radius)


class Box(Ball):
    """The cube inscribed in the ball of this radius."""

    name: ClassVar[str] = "box"

    def region(self, size: int, default_radius: float) -> Region:
        radius = self.radius or default_radius
        return Region(True, size, radius, radius / math.sqrt(size))


ACTION_SETS = {spec.name: spec for spec in (Ball, Box)}


def sample_ball(rng: np.random.Generator, count: int, size: int, radius: float = 1.0) -> Floats:
    """Uniform in the ball: a point on the sphere two dimensions up, less two coordinates."""
    points = np.empty((count, size))
    normalise_rows(rng.standard_normal((count, size + 2)), radius, points)
    return points


@jit
def normalise_rows(rows: Floats, length: float, out: Floats) -> None:
    for i in range(rows.shape[0]):
        set_scaled(out[i], length / math.sqrt(dot(rows[i], rows[i])), rows[i, : out.shape[1]])


@jit
def project(region: Region, w: Floats, margin: float) -> None:
    """Move `w` to the nearest point that lies `margin` inside the set."""
    bound = max(region.inradius - margin, 0.0)
    if region.is_box:
        for i in range(w.size):
            w[i] = clip(w[i], bound)
    else:
        squared = dot(w, w)
        if squared > bound * bound:
            set_scaled(w, bound / math.sqrt(squared), w)


@jit
def support(region: Region, x: Floats) -> float:
    """The largest ⟨w, x⟩ over the set."""
    if not region.is_box:
        return region.radius * math.sqrt(dot(x, x))
    length = 0.0
    for value in x:
        length += abs(value)
    return region.inradius * length


@jit
def project_with_slab(region: Region, w: Floats, x: Floats, bound: float) -> None:
    """Move `w` to the nearest point of the set with |⟨w, x⟩| ≤ `bound`."""
    if region.is_box:
        _project_box_with_slab(region, w, x, bound)
        return
    length, prediction = math.sqrt(dot(w, w)), dot(w, x)
    shrink = region.radius / length if length > region.radius else 1.0
    if abs(prediction) * shrink <= bound:
        if shrink < 1.0:
            set_scaled(w, shrink, w)
        return
    # The answer lies on the slab's face, in the disc that the face cuts from the ball.
    squared = dot(x, x)
    for i in range(w.size):
        w[i] -= prediction / squared * x[i]
    across = math.sqrt(dot(w, w))
    disc = math.sqrt(max(region.radius**2 - bound**2 / squared, 0.0))
    shrink = disc / across if across > disc else 1.0
    for i in range(w.size):
        w[i] = shrink * w[i] + math.copysign(bound, prediction) / squared * x[i]


@jit
def project_with_cylinder(region: Region, w: Floats, x: Floats, bound: float, predictions: Floats) -> None:
    """Move the matrix `w` to the nearest point of the ball with ‖wx‖ ≤ `bound`, and leave wx in `predictions`."""
    d = x.size
    for i in range(predictions.size):
        predictions[i] = dot(w[i * d : (i + 1) * d], x)
    length, reached = math.sqrt(dot(w, w)), math.sqrt(dot(predictions, predictions))
    shrink = region.radius / length if length > region.radius else 1.0
    if reached * shrink <= bound:
        if shrink < 1.0:
            set_scaled(w, shrink, w)
            set_scaled(predictions, shrink, predictions)
        return
    # As for the slab, with the direction of the predictions in place of their sign.
    squared = dot(x, x)
    for i in range(predictions.size):
        add_scaled(w[i * d : (i + 1) * d], -predictions[i] / squared, x)
    across, disc = math.sqrt(dot(w, w)), math.sqrt(max(region.radius**2 - bound**2 / squared, 0.0))
    set_scaled(w, disc / across if across > disc else 1.0, w)
    set_scaled(predictions, bound / reached, predictions)
    for i in range(predictions.size):
        add_scaled(w[i * d : (i + 1) * d], predictions[i] / squared, x)


@jit
def _clipped_prediction(region: Region, w: Floats, x: Floats, step: float) -> float:
    prediction = 0.0
    for i in range(w.size):
        prediction += clip(w[i] - step * x[i], region.inradius) * x[i]
    return prediction


@jit
def _project_box_with_slab(region: Region, w: Floats, x: Floats, bound: float) -> None:
    """The answer is clip(w − λx), and its prediction falls with λ: bisect."""
    prediction = _clipped_prediction(region, w, x, 0.0)
    if abs(prediction) > bound:
        side = math.copysign(1.0, prediction)
        low, high = 0.0, (abs(prediction) - bound) / dot(x, x)
        for _ in range(200):
            if side * _clipped_prediction(region, w, x, side * high) <= bound:
                break
            low, high = high, 2 * high
        for _ in range(52):
            middle = (low + high) / 2
            if side * _clipped_prediction(region, w, x, side * middle) > bound:
                low = middle
            else:
                high = middle
        for i in range(w.size):
            w[i] -= side * high * x[i]
    project(region, w, 0.0)
