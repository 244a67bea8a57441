"""`method="block"`: Algorithm 1 of Hao et al., and its subproblem (eq. 17).

docs/subproblem.md derives both. In the order of reading:

    kkt, rate_program     eq. 17 from its KKT conditions, and for a conic solver
    algorithm1            the two loops, and when they stop
    plain_sweep           a sweep on the paper's problem, compiled
    sweepers              that sweep with each kind of solver for eq. 17
    with_terms            a sweep under users' terms
    subproblem, answers, solver_check    eq. 17 on its own, and judging a solver of it
"""
