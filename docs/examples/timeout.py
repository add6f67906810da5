"""Choose a request's timeout from its size and the server's load."""

import numpy as np

import pbco_dist

rng = np.random.default_rng(0)
learner = pbco_dist.make_learner("auto", action_range=(0.0, 2000.0))
costs, needs = [], []
for _ in range(20_000):
    kilobytes, load = rng.uniform(1, 5000), rng.uniform(0, 1)
    decision = learner.act({"kilobytes": kilobytes, "load": load})

    # The system: a timeout that is too short costs nine times as much as one too long.
    needed = 100 + 0.15 * kilobytes + 400 * load + rng.exponential(40)
    cost = max(9 * (needed - decision.action), decision.action - needed)

    learner.observe(decision, cost)
    costs.append(cost)
    needs.append(needed)

slack = np.quantile(needs, 0.9) - np.array(needs)
print(f"mean cost: {np.mean(costs):.0f} learnt, {np.maximum(slack, -9 * slack).mean():.0f} with the best fixed timeout")
print(f"1,000 kB at half load: {learner.predict({'kilobytes': 1000, 'load': 0.5}):.0f} ms")
