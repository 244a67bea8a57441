"""The compiled solver for rates that are sums or shares of streams. See docs/sums-of-streams.md.

It writes each rate as a difference of two logarithms of the powers themselves, so that streams can be off.
`streams` holds one problem in numbers, and `formulation` turns it into a `program`. `iterate`,
`newton_system` and `newton_step` are the interior-point method, with which `local_optimum` climbs and
`relaxation` bounds. `capacity_bound` is a second bound, and `narrowing` shrinks a box. `search` puts these
together, and `branching` is the tree's step.
"""
