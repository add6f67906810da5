name: optpbco
eta_scale: 1.0     # multiplies the paper's learning rate
delta_scale: 1.0   # multiplies the paper's perturbation
net: auto          # grid, sampled, gaussian, or auto
step: null         # grid: by default radius / d
orthant: false     # grid: non-negative coordinates only
points: 4096       # sampled
shards: auto       # grid and sampled: actors that share the weights
