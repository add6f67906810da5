name: table
noise: 0.0   # standard deviation of Gaussian noise on the feedback
path: null           # required: a file, a folder of Parquet parts, or an object-store URI
target: null         # required: the column with the ideal action
shuffle: true        # false keeps the rows' order
drop: []             # columns to leave out
categories: []       # columns to treat as labels
action_range: null   # [low, high]; by default the target's own range
encoding: null       # these only for a file that is ambiguous
separator: null
decimal: null        # point or comma
date_order: null     # dmy, mdy or ymd
quote: null          # double, single or none
comment: null        # '#' skips the lines that begin with it, and none plays them
header: null         # the header's line number
sheet: null          # of a workbook
