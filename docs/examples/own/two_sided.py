import numpy as np

from pbco_dist import Decision


class TwoSided:
    """Gradient descent that subtracts a running mean from the loss."""

    def __init__(self, setting, rng, rate, spread):
        self.low, self.high = setting.action_range
        self.rng, self.rate, self.spread = rng, rate, spread * (self.high - self.low)
        self.w, self.mean_loss = np.zeros(setting.d), 0.0

    def act(self, x):
        side = self.rng.choice([-1.0, 1.0])
        action = (self.low + self.high) / 2 + self.w @ x + self.spread * side
        return Decision(np.clip(action, self.low, self.high), context=x, memo=side)

    def observe(self, decision, loss):
        self.w -= self.rate * (loss - self.mean_loss) * decision.memo * decision.context
        self.mean_loss += 0.05 * (loss - self.mean_loss)
