_target_: two_sided.TwoSided
rate: 0.1
spread: 0.05
