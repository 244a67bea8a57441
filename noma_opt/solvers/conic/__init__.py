"""What runs through cvxpy, and the checks on what comes back. docs/conic-solvers.md derives it.

The modules, from the bottom up:

- `program`, `backends`, `run` and `proof`: conic programs, their solvers, and bounds that trust no solver.
- `templates`, `graphs` and `term_cones`: users' terms as cones. `rate_cones` has those of rates.
- `rate_matrices`, `narrow_limits` and `problem`: one problem in numbers. `clusters` has the paper's forms.
- `cluster_relaxation`, `level_box`, `chord_relaxation`, `dinkelbach` and `relaxation`: the bound.
- `step`, `climb`, `starts`, `multistart` and `prices`: the local search.
- `node_bound`, `branching` and `tree`: branch and bound.
"""
