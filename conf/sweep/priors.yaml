# @package _global_
# One algorithm for small and large d? kexp from a Gaussian prior, beside the uniform one and ogd.
hydra:
  sweeper:
    params:
      learner: zero,ogd,kexp
      learner.net: particles
      learner.points: 384
      learner.prior: uniform,gaussian
      adversary: aligned
      adversary.noise: 0.1
      loss: absolute
      tune: 16
      d: 2,8,32,128,256,512
      horizon: 2000
      instances: 10
