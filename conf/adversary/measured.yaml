name: measured
noise: 0.0           # standard deviation of Gaussian noise on the feedback
path: null           # required: a file, a folder of Parquet parts, or an object-store URI
knobs: null          # required: the columns with the knobs' values
context: []          # the columns that are known before a setting is chosen
loss: null           # the column with the measured outcome, if lower is better
reward: null         # or if higher is better
limits: null         # the most that other columns' means may be, such as {seconds: 2}
categories: []       # columns to treat as labels
encoding: null       # these only for a file that is ambiguous
separator: null
decimal: null        # point or comma
date_order: null     # dmy, mdy or ymd
quote: null          # double, single or none
comment: null        # '#' skips the lines that begin with it, and none plays them
header: null         # the header's line number
sheet: null          # of a workbook
