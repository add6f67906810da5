name: kexp
eta_scale: 1.0     # multiplies the paper's learning rate
net: auto          # grid, sampled, particles, gaussian, grid_or_particles, or auto
step: null         # grid: by default radius / d
orthant: false     # grid: non-negative coordinates only
points: null       # by default 4096 for sampled, and 1024 for particles
moves: 8           # particles: Metropolis steps after each resampling
most_resamplings: null   # particles: after so many they stay where they are
prior: uniform     # or gaussian, with net=particles: one algorithm for small and large d
width_scale: 1.0   # multiplies the Gaussian prior's width
shards: auto       # grid and sampled: actors that share the weights
