import numpy as np


class Seasons:
    """An adversary whose ideal action follows the first feature and, weakly, the time."""

    action_range = (0.0, 10.0)

    def __init__(self, d, horizon, rng, period):
        self.d, self.rng, self.period, self.t = d, rng, period, 0

    def next_round(self):
        self.t += 1
        x = self.rng.uniform(-1, 1, self.d) / np.sqrt(self.d)
        return x, 5 + 3 * x[0] + 0.2 * np.sin(2 * np.pi * self.t / self.period)


class Tolerant:
    """A loss that forgives errors within a margin."""

    def __init__(self, margin):
        self.margin = margin

    def __call__(self, action, target):
        return np.maximum(np.abs(action - target) - self.margin, 0)


class Sine:
    """The model sin⟨w, x⟩."""

    def size(self, d):
        return d

    def bounds(self, radius, context_norm):
        return min(radius * context_norm, 1), context_norm

    def predict(self, w, x):
        return np.sin(w @ x)

    def gradient(self, w, x):
        return np.cos(w @ x) * x
