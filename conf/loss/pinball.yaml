name: pinball
tau: 0.9   # a unit too low costs tau, a unit too high 1 - tau
