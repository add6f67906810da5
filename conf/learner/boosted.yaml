name: boosted
width: 0.03           # the deviation of its exploration, as a share of the action range
uniform_rounds: 500   # before its first fit
leaves: 31            # of each tree
