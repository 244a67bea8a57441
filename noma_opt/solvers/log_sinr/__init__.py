"""The compiled solver in log-SINR, for problems in which each user has one stream. See docs/non-convex.md.

`program` states the problem and `translation` makes it from the rate model. `iterate` and `newton` are the
interior-point method, with which `local_optimum` climbs from the points of `starts`. `sinr_bound` and
`power_bound` bound a `box`, and `narrowing` and `dominance` shrink it. `search` puts these together, and
`branching` is the tree's step. `max_min` needs none of that but the program.
"""
