import numpy as np

from pbco_dist import Decision


class TwoSidedBatch:
    """TwoSided for many games at once. Every array has a row for each game."""

    batched = True

    def __init__(self, setting, rng, rate, spread):
        self.low, self.high = setting.action_range
        self.rng, self.rate, self.spread = rng, rate, spread * (self.high - self.low)
        self.w, self.mean_loss = np.zeros((setting.instances, setting.d)), np.zeros(setting.instances)

    def act(self, x):
        side = self.rng.choice([-1.0, 1.0], size=len(x))
        action = (self.low + self.high) / 2 + np.vecdot(self.w, x) + self.spread * side
        return Decision(np.clip(action, self.low, self.high), context=x, memo=side)

    def observe(self, decision, loss):
        self.w -= (self.rate * (loss - self.mean_loss) * decision.memo)[:, None] * decision.context
        self.mean_loss += 0.05 * (loss - self.mean_loss)

    def metrics(self):
        return {"norm": np.linalg.norm(self.w, axis=1)}
