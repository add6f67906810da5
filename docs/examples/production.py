"""From a log, to an estimate, to replicas that serve and a trainer that learns from them."""

import numpy as np

import pbco_dist

rng = np.random.default_rng(0)


def request():
    return {"kilobytes": rng.uniform(1, 5000), "region": str(rng.choice(["eu", "us", "asia"]))}


def cost(context, timeout):
    """The system. A timeout that is too short costs nine times as much as one too long."""
    needed = 200 + 0.1 * context["kilobytes"] + 150 * (context["region"] == "asia") + rng.exponential(40)
    return max(9 * (needed - timeout), timeout - needed)


# 1. A log. Today's service plays a default, with some noise.
contexts = [request() for _ in range(12_000)]
timeouts = rng.normal(700, 250, len(contexts)).clip(0, 2000)
costs = [cost(context, timeout) for context, timeout in zip(contexts, timeouts, strict=True)]

# 2. Fit on one part, and judge on the rest.
trainer = pbco_dist.make_learner("auto", action_range=(0, 2000), default=700, control=0)
trainer.fit(contexts[:8000], timeouts[:8000], costs[:8000])
estimate = trainer.evaluate(contexts[8000:], timeouts[8000:], costs[8000:])
print(estimate)
if estimate.gain_low <= 0 or estimate.warnings:
    raise SystemExit("The learner is not clearly better than today's default.")

# 3. Serve. Each replica loads the file with a seed of its own, and logs what it played.
for day in range(3):
    trainer.save("learner.zip")
    log = []
    for replica in range(4):
        learner = pbco_dist.load_learner("learner.zip", seed=4 * day + replica)
        for _ in range(1000):
            decision = learner.act(context := request())
            learner.discard(decision)  # the trainer will learn from it, and not this copy
            log.append((context, decision.action, cost(context, decision.action), decision.density))

    # 4. The trainer learns from all of them.
    trainer.fit(*zip(*log, strict=True))
    print(f"day {day}: mean cost {np.mean([row[2] for row in log]):.0f}")
