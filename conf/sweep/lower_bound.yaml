# @package _global_
# Theorem 1's instance. The regime changes at d = 16 sqrt(T) = 256.
hydra:
  sweeper:
    params:
      learner: zero,ogd,flaxman,kexp,optpbco,newton
      adversary: lower_bound
      d: 4,16,64,256,1024
      horizon: 256
      instances: 200
