name: table
noise: 0.0   # standard deviation of Gaussian noise on the feedback
path: null           # required: CSV, TSV, Parquet or Arrow
target: null         # required: the column with the ideal action
shuffle: true        # false keeps the rows' order
drop: []             # columns to leave out
categories: []       # columns to treat as labels
action_range: null   # [low, high]; by default the target's own range
encoding: null       # these four only for a file that is ambiguous
separator: null
decimal: null        # point or comma
date_order: null     # dmy or mdy
