name: knobs
noise: 0.0      # standard deviation of Gaussian noise on the feedback
system: cache   # or retries, training, video or campaign
spread: 0.1     # the feedback is the loss times a random factor, whose logarithm has this deviation
