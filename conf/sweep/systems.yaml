# @package _global_
# Prices, bids and timeouts: auto and newton as they come, beside tuned peers.
hydra:
  sweeper:
    params:
      learner: zero,auto,newton,ogd,boosted
      adversary: pricing,bidding,timeouts
      tune: 12
      tune_instances: 1
      d: 5
      horizon: 20000
      instances: 4
