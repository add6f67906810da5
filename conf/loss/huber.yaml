name: huber
width: 0.1   # of the quadratic part, in the action's units
