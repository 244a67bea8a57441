"""The paper's problem as a concave program over a polytope, and its compiled solver.

docs/global-optimum.md derives it all. In the order of reading:

    feasible_set, ratio, program    the program: maximise U(y) / P(y) subject to G y ≤ r, y ≥ 0
    certificate                     its dual bound
    active_set, interior_point      a quick and a sure way to solve it
    prices                          what its multipliers say of the problem
    leak                            tighter programs, for heads that hear other beams
    fixed_decoders, batch           the usual case in vector lanes, then every other
"""
