"""A batch as single problems, for what cannot be solved together."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from noma_opt.model.base import AnyProblem
from noma_opt.solvers.options import Options


def each_problem(batch: AnyProblem, options: Options) -> Iterator[tuple[AnyProblem, Options]]:
    """Each problem, in row order, with the options that hold for it."""
    for b, index in enumerate(np.ndindex(batch.batch_shape)):
        yield batch[index], replace(options, start=None if options.start is None else options.start[b, None])
