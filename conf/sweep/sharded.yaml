# @package _global_
# The paper's net at d = 8, 70 million points, split over two shards, beside plain cells.
hydra:
  sweeper:
    params:
      learner: zero,ogd,kexp,newton
      learner.net: grid
      learner.shards: 2
      d: 8
      horizon: 2000
      instances: 2
