"""The Newton system of a `LogProgram`: block-diagonal, with a border.

See docs/sums-of-streams.md#the-program.
With the barrier weights W = u / t, the rows' multipliers are eliminated into the blocks' matrix H. Those of
the border rows B stay, and are found from the Schur complement W⁻¹ + B H⁻¹ Bᵀ. So the work grows only in
proportion to the number of blocks.

A block alone may be all but singular, as at a low SNR, where the program is nearly linear. So the system is
regularised as in a proximal method, which slows the last steps a little and does not move the solution.
"""

from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats, Ints, in_place_kernel, kernel
from noma_opt.linear_algebra import factor_ldl, solve_ldl
from noma_opt.solvers.log_difference.iterate import LogIterate, is_fixed, utility_slope
from noma_opt.solvers.log_difference.program import NO_LEVEL, LogProgram, dot

# What a block's powers get on their diagonal, in turn, until the step is an ascent. The unit is the size of
# the logarithms' curvature, so that about 1 makes the block convex.
_DAMPING = (0.0, 0.01, 0.05, 0.2, 1.0, 10.0, 1e3)
_LEAST_SLACK = 1e-7  # A row's barrier weight is at most that of a slack of this share of its terms.
_PROXIMAL = 1e-13  # The share by which each diagonal entry is raised, so that no pivot is lost to rounding.


class BorderedSystem(NamedTuple):
    """The system and its factors.

    Attributes:
        blocks: (n, width), each block of H in its own rows; then their LDLᵀ factors.
        border: (m, n), B in the coordinates. `solved` is H⁻¹ Bᵀ, transposed.
        complement: (m, m), the Schur complement; then its factors.
        border_dual: (m,), the right side for the border rows, and then the steps in their multipliers.
        barrier_weight: u / t, for each inequality.
        softness: For each row, δ: its weight is 1 / (t / u + δ), and its equation may be missed by δ Δu.
        level_dual: For each level, the multipliers of the rows that subtract it, less those that add it.
        level_load: The same, all added.
        damping_unit: (n,).
        retreats: For each block, its place in `_DAMPING`.
        negative: For each block, its negative pivots.
        work: Room to work in.
        touching: (m,), room to list the border rows that reach a block.
    """

    blocks: Floats
    border: Floats
    solved: Floats
    complement: Floats
    border_dual: Floats
    barrier_weight: Floats
    softness: Floats
    level_dual: Floats
    level_load: Floats
    damping_unit: Floats
    retreats: Ints
    negative: Ints
    work: Floats
    touching: Ints


@kernel
def new_system(program: LogProgram) -> BorderedSystem:
    borders, variables = program.border.shape
    blocks = len(program.block_start) - 1
    return BorderedSystem(
        blocks=np.empty((variables, program.rows.coefficient.shape[1])),
        border=np.empty((borders, variables)),
        solved=np.empty((borders, variables)),
        complement=np.empty((borders, borders)),
        border_dual=np.empty(borders),
        barrier_weight=np.empty(len(program.limit) + 2 * variables),
        softness=np.empty(len(program.added)),
        level_dual=np.empty(len(program.levels.first)),
        level_load=np.empty(len(program.levels.first)),
        damping_unit=np.empty(variables),
        retreats=np.zeros(blocks, np.int64),
        negative=np.empty(blocks, np.int64),
        work=np.empty(variables + borders),
        touching=np.empty(borders, np.int64),
    )


@in_place_kernel
def fill_level_duals(program: LogProgram, iterate: LogIterate, system: BorderedSystem) -> None:
    """A chord has no curvature, and does not count."""
    for level in range(len(system.level_dual)):
        system.level_dual[level] = system.level_load[level] = 0.0
    for row in range(len(program.added)):
        if program.subtracted[row] != NO_LEVEL:
            system.level_dual[program.subtracted[row]] += iterate.dual[row]
            system.level_load[program.subtracted[row]] += iterate.dual[row]
        if program.added[row] != NO_LEVEL and not iterate.with_chords:
            system.level_dual[program.added[row]] -= iterate.dual[row]
            system.level_load[program.added[row]] += iterate.dual[row]


@in_place_kernel
def _soften_rows(iterate: LogIterate, system: BorderedSystem) -> None:
    jacobian = iterate.jacobian
    for row in range(len(system.softness)):
        first = jacobian.first[row]
        terms = 0.0
        for j in range(jacobian.size[row]):
            terms += abs(jacobian.coefficient[row, j]) * (iterate.point[first + j] - iterate.low[first + j])
        system.softness[row] = _LEAST_SLACK * terms / iterate.dual[row] if iterate.dual[row] > 0 else 0.0
        system.barrier_weight[row] /= 1 + system.softness[row] * system.barrier_weight[row]


@in_place_kernel
def _add_outer(blocks: Floats, first: int, size: int, vector: Floats, factor: float) -> None:
    """Add `factor` times the outer product of `vector[:size]` to the upper triangle of its block."""
    for i in range(size):
        scaled = factor * vector[i]
        if scaled != 0:
            for j in range(i, size):
                blocks[first + i, j] += scaled * vector[j]


@in_place_kernel
def _assemble(program: LogProgram, iterate: LogIterate, system: BorderedSystem) -> None:
    """Fill in H. `iterate.gradient` must be that of the iterate's own multipliers."""
    blocks = system.blocks
    levels = program.levels
    variables = len(blocks)
    for j in range(variables):
        system.damping_unit[j] = 0.0
        for column in range(blocks.shape[1]):
            blocks[j, column] = 0.0
    for row in range(len(program.added)):
        first, size = program.rows.first[row], program.rows.size[row]
        _add_outer(blocks, first, size, iterate.jacobian.coefficient[row], system.barrier_weight[row])

    log_gradient = system.work
    for level in range(len(levels.first)):
        if system.level_load[level] > 0:
            first, size = levels.first[level], levels.size[level]
            inverse = 1 / (iterate.levels.noise[level] + iterate.levels.heard[level])
            for j in range(size):
                log_gradient[j] = levels.coefficient[level, j] * iterate.x_slope[first + j] * inverse
                system.damping_unit[first + j] += system.level_load[level] * log_gradient[j]
            _add_outer(blocks, first, size, log_gradient, system.level_dual[level])

    first_lower = len(program.limit)
    for block in range(len(system.retreats)):
        first = program.block_start[block]
        for j in range(first, program.block_start[block + 1]):
            diagonal = (
                system.barrier_weight[first_lower + j] + system.barrier_weight[first_lower + variables + j]
            )
            if program.weight[j] > 0:
                diagonal += program.alpha * utility_slope(program, iterate.x, j) / iterate.x[j]
            if program.is_power[j] and not iterate.with_chords:
                diagonal -= iterate.gradient[j]  # From the curvature of x in its coordinate.
                diagonal += _DAMPING[system.retreats[block]] * (
                    system.damping_unit[j] + abs(iterate.gradient[j])
                )
            is_free = not is_fixed(iterate.low, iterate.high, j)
            blocks[j, j - first] += _PROXIMAL * abs(blocks[j, j - first])
            blocks[j, j - first] += diagonal if is_free else np.inf  # Its inverse pivot is then 0.


@in_place_kernel
def _eliminate_block(system: BorderedSystem, first: int, end: int) -> None:
    """Add the block's part of B H⁻¹ Bᵀ to the complement. Few border rows reach any one block."""
    touching = 0
    for row in range(len(system.border)):
        reaches = False
        for j in range(first, end):
            system.solved[row, j] = system.border[row, j]
            reaches = reaches or system.border[row, j] != 0
        if reaches:
            solve_ldl(system.blocks[first:end], system.solved[row, first:end])
            system.touching[touching] = row
            touching += 1
            for earlier in system.touching[:touching]:
                product = dot(system.border[earlier, first:end], system.solved[row, first:end])
                system.complement[earlier, row] += product


@in_place_kernel
def _factor(program: LogProgram, iterate: LogIterate, system: BorderedSystem) -> bool:
    """Factor the assembled system; say whether it has the inertia that makes the step an ascent."""
    borders = len(system.border)
    for row in range(borders):
        for column in range(borders):
            system.complement[row, column] = 0.0
        system.complement[row, row] = 1 / system.barrier_weight[len(program.added) + row]
    negative = 0
    for block in range(len(system.retreats)):
        first, end = program.block_start[block], program.block_start[block + 1]
        known_positive = end - first if iterate.with_chords else 0
        system.negative[block] = factor_ldl(
            system.blocks[first:end], end - first, known_positive, system.work
        )
        negative += system.negative[block]
        _eliminate_block(system, first, end)
    # The border rows may hold the step to where a block that is not convex does no harm.
    return factor_ldl(system.complement, borders, 0 if negative else borders, system.work) == negative


@in_place_kernel
def factor_system(program: LogProgram, iterate: LogIterate, system: BorderedSystem) -> None:
    """Assemble and factor, with as little damping as makes the step an ascent."""
    fill_level_duals(program, iterate, system)
    _soften_rows(iterate, system)
    for row in range(len(system.border)):
        for j in range(len(iterate.x)):
            system.border[row, j] = program.border[row, j] * iterate.x_slope[j]
    for block in range(len(system.retreats)):
        system.retreats[block] = max(system.retreats[block] - 1, 0)
    can_retreat = True
    while can_retreat:
        _assemble(program, iterate, system)
        if _factor(program, iterate, system):
            return
        can_retreat = False
        for block in range(len(system.retreats)):
            if system.negative[block] > 0 and system.retreats[block] < len(_DAMPING) - 1:
                system.retreats[block] += 1
                can_retreat = True


@in_place_kernel
def solve_system(block_start: Ints, system: BorderedSystem, step: Floats) -> None:
    """Solve H d + Bᵀ v = r and B d − W⁻¹ v = −q. On entry `step` is r and `border_dual` q; then d and v."""
    for block in range(len(block_start) - 1):
        first, end = block_start[block], block_start[block + 1]
        solve_ldl(system.blocks[first:end], step[first:end])
    for row in range(len(system.border)):
        system.border_dual[row] += dot(system.border[row], step)
    solve_ldl(system.complement, system.border_dual)
    for row in range(len(system.border)):
        for j in range(len(step)):
            step[j] -= system.border_dual[row] * system.solved[row, j]
