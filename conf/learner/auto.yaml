name: auto
initial: null        # a known good action, from which exploration widens gradually
scale: linear        # or log, where actions matter by ratio
integer: false       # play whole numbers only
step: null           # or only the range's low end and every such step from it
choices: null        # or only these numbers
failure_loss: null   # a loss of at least this reports a failure that has nothing to do with the action
default: null       # the action to compare with and to fall back to
control: null       # the least share of the rounds that play it
rules: []           # conditions on the knobs, and on the context x
curves: true         # learn a curve for each feature that needs one
trees: true          # and interactions
baseline: true       # subtract what context and time add to the loss
noise_scale: true    # weigh and explore each context by the size of its noise
forgetting: true     # drop old rounds when the problem changes
search: true         # try far actions now and then, in case the loss has another dip
distances: true      # has no effect
plateaus: true       # has no effect
