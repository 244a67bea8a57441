"""What NOMA is compared with: orthogonal access (OMA) and rate splitting (RSMA).

docs/orthogonal-access.md derives the first. In the order of reading:

    oma                    `solve_oma`
    oma_water_filling      slots of given lengths, under zero-forcing
    oma_slots, oma_slot_barrier, oma_slot_bound    the best lengths, and their certificate
    oma_leaks, oma_leak_slots                      the same where beams leak
    rsma                   rate splitting, as a network
    as_baseline            a result restated for the users of a system
"""
