"""Classes as users write them."""

import numpy as np

from pbco_dist import Decision


class Fixed:
    def __init__(self, setting, rng, share=0.5, unused=1.0):
        low, high = setting.action_range
        self.action = low + share * (high - low)

    def act(self, x):
        return Decision(self.action)

    def observe(self, decision, loss):
        pass


class Raises(Fixed):
    def observe(self, decision, loss):
        raise KeyError("no luck")


class ReturnsFloat(Fixed):
    def act(self, x):
        return self.action


class Targets:
    """A moving, noisy target."""

    def __init__(self, d, horizon, rng):
        self.d, self.rng, self.t = d, rng, 0

    def next_round(self):
        self.t += 1
        x = self.rng.uniform(-1, 1, self.d) / np.sqrt(self.d)
        return x, 0.6 * x[0] + 0.1 * np.sin(self.t / 40) + 0.05 * self.rng.standard_normal()


class AsFunctions(Targets):
    """The same rounds with absolute or squared loss. The function reads state that the next round overwrites."""

    def __init__(self, d, horizon, rng, power=1):
        super().__init__(d, horizon, rng)
        self.power = power

    def next_round(self):
        x, self.target = super().next_round()
        return x, lambda action: abs(action - self.target) ** self.power


class Chases(Targets):
    last = 0.0

    def next_round(self):
        x, target = super().next_round()
        return x, target - self.last / 2

    def react(self, action):
        self.last = action


class ChasesWithFunctions(Chases):
    def next_round(self):
        x, target = super().next_round()
        return x, lambda action: max(action - target, target - action)


class RaisesLate(Targets):
    def next_round(self):
        return super().next_round() if self.t < 20 else 1 / 0


class Cliff:
    """A timeout costs its length, and 100 more if it is too short."""

    action_range = (0.0, 100.0)

    def __init__(self, d, horizon, rng):
        self.rng = rng

    def next_round(self):
        x = np.array([0.6, self.rng.uniform(-0.7, 0.7)])
        need = 50 + 50 * (x @ [-0.2, 0.5])
        return x, lambda action: action + (100 if action < need else 0)


class Sales(Cliff):
    def next_round(self):
        x = np.array([0.6, self.rng.uniform(-0.7, 0.7)])

        def chance(price):
            return 1 / (1 + np.exp((price - 50 - 40 * x[1]) / 5))

        return x, lambda price: -price * chance(price), lambda price: -price * (self.rng.random() < chance(price))


class Measured(Sales):
    def next_round(self):
        x, _, feedback = super().next_round()
        return x, None, feedback


class RandomLoss(Sales):
    def next_round(self):
        x, _, feedback = super().next_round()
        return x, feedback
