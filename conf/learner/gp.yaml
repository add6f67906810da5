name: gp
optimism: 1.5      # standard deviations that are taken off each action's mean loss
spread_rounds: 6   # whose actions cover the range, before the first fit
memory: 500        # the latest rounds that it fits. Its time grows with the cube of this.
