"""The chords that bound a leak into the heads, and the narrowing of their ranges, each alone."""

import numpy as np
import pytest

from noma_opt.solvers.polytope.interior_point import maximise
from noma_opt.solvers.polytope.leak import HeadRanges, narrow_ranges, relaxation_over, widest_ranges
from tests.proofs.convex_cases import ROUNDING, case_of, parts
from tests.proofs.test_convex import NO_HISTORY, multipliers_around

pytestmark = [pytest.mark.parametrize("seed", range(4)), pytest.mark.parametrize("leak", [1e-3, 0.3])]


def points_of(case, samples):
    for extra, noise, value in zip(samples.extra, samples.head_noise, samples.value, strict=True):
        yield case.point_of(extra), noise, value


def ranges_around(y, noise, spread):
    """Ranges that reach beyond the point by the four shares in `spread` (4, L)."""
    y = y[: len(noise)]
    ends = y / (1 + spread[0]), y * (1 + spread[1]), noise / (1 + spread[2]), noise * (1 + spread[3])
    return HeadRanges(*ends)


def assert_inside(ranges, y, noise):
    low_y, high_y, low_noise, high_noise = ranges
    for low, inside, high in ((low_y, y[: len(noise)], high_y), (low_noise, noise, high_noise)):
        assert (low <= inside * (1 + 1e-10)).all()
        assert (inside <= high * (1 + 1e-10)).all()


def widest(case):
    return widest_ranges(case.gain, case.least_power, case.cap)


def test_the_widest_ranges_hold_every_feasible_point(seed, leak):
    case = case_of(seed, leak)
    corners = case.samples(np.vstack([np.diag(case.cap), case.cap, 1e-9 * case.cap]))
    for samples in (corners, case.anywhere(np.random.default_rng(seed), 10)):
        for y, noise, _ in points_of(case, samples):
            assert_inside(widest(case), y, noise)


def test_no_point_of_the_ranges_beats_their_chords_and_the_corners_meet_them(seed, leak):
    case, rng = case_of(seed, leak), np.random.default_rng(seed)
    for y, noise, value in points_of(case, case.anywhere(rng, 8)):
        spread = 10 ** rng.uniform(-3, 0.5, (4, len(noise)))
        relaxed = np.divide(*parts(relaxation_over(case.program, ranges_around(y, noise, spread)), y))
        assert relaxed >= value * (1 - ROUNDING)
        for corner in (
            [[0], [1], [1], [0]],
            [[1], [1], [0], [1]],
        ):  # Least power and most noise; least noise.
            relaxed = np.divide(
                *parts(relaxation_over(case.program, ranges_around(y, noise, spread * corner)), y)
            )
            assert relaxed == pytest.approx(value, rel=1e-10)


def test_narrowing_cuts_off_no_point_that_reaches_the_target(seed, leak):
    case, rng = case_of(seed, leak), np.random.default_rng(seed)
    good = maximise(case.ratio, case.polytope, NO_HISTORY, 0).multiplier
    for y, noise, value in points_of(case, case.near_best(rng, 5)):
        for multiplier in multipliers_around(good, rng):
            ranges, ratio = widest(case), case.ratio
            for _ in range(2):
                narrow_ranges(case.program, ratio, multiplier, value, ranges)
                assert_inside(ranges, y, noise)
                ratio = relaxation_over(case.program, ranges)


def test_narrowing_keeps_a_point_at_any_corner_of_its_ranges(seed, leak):
    case, rng = case_of(seed, leak), np.random.default_rng(seed)
    for y, noise, value in points_of(case, case.near_best(rng, 2)):
        for spread in (np.zeros(4), *np.eye(4)):
            ranges = ranges_around(y, noise, spread)
            ratio = relaxation_over(case.program, ranges)
            narrow_ranges(
                case.program, ratio, maximise(ratio, case.polytope, NO_HISTORY, 0).multiplier, value, ranges
            )
            assert_inside(ranges, y, noise)
