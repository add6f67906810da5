name: ogd
eta_scale: 1.0     # multiplies the paper's learning rate
delta_scale: 1.0   # multiplies the paper's perturbation
