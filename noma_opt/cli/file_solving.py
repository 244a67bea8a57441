"""Carrying out `noma-opt solve`."""

import re
import sys
import warnings
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from noma_opt import __version__
from noma_opt.cli.counting import counted_from
from noma_opt.cli.file_problem import VARIABLES, FileProblem
from noma_opt.cli.file_systems import require_few_streams
from noma_opt.cli.file_variables import FileVariables
from noma_opt.cli.messages import with_flags
from noma_opt.cli.outputs import Outputs
from noma_opt.errors import InputError
from noma_opt.io.containers.stored import as_path
from noma_opt.io.problem_files.reading import read_problem_file
from noma_opt.io.results.files import save_result, to_json
from noma_opt.io.results.records import result_record
from noma_opt.model.result import Result
from noma_opt.solvers.dispatch import solve

_MOST_PRINTED = 24  # Numbers of one kind; a file takes the rest.


def solve_file(path: Path, flags: dict[str, Any], outputs: Outputs) -> bool:
    """Solve, save and print. Returns whether any problem has an allocation."""
    outputs.check(inputs=[path])
    file = read_problem_file(as_path(path), VARIABLES, partial(require_few_streams, flags=flags))
    variables = FileVariables(file.values, file.from_matlab, flags)
    wording = _Wording(variables.first)
    try:
        with warnings.catch_warnings(record=True) as caught:  # They join the notes, which reach MATLAB.
            posed = FileProblem(variables)
            wording.limit_names = posed.limit_names
            wants_gain_price = variables.truth("gain_price")
            if outputs.plot and posed.problem.batch_shape:
                raise InputError("`plot` draws one problem, and the file holds a batch.")
            result = solve(posed.problem, **posed.solve_arguments)
    except InputError as error:
        raise InputError(wording(str(error))) from None

    record = _record(posed, result, wording)
    notes = [*variables.notes, *(wording(str(warning.message)) for warning in caught)]
    record["notes"] = [with_flags(note) for note in dict.fromkeys(notes)]
    if wants_gain_price:
        record["gain_price"] = posed.system.as_gains_of_the_file(result.gain_price)
    # The answer is printed even if a file then cannot be written, and saved even if nobody reads it.
    try:
        if outputs.save:
            save_result(outputs.save, record)
        if outputs.plot:
            from noma_opt.plots.allocation import allocation_figure
            from noma_opt.plots.files import save_figure

            figure = allocation_figure(posed.problem, result, record["message"], wording.first)
            save_figure(figure, outputs.plot)
    finally:
        print(to_json(record) if outputs.as_json else _report(posed, result, record))
        sys.stderr.writelines(f"{line}\n" for line in [*record["notes"], *_failures(record, wording.first)])
    return bool(np.any(result.feasible))


class _Wording:
    """Puts a message of the library in the words of the file."""

    def __init__(self, first: int) -> None:
        self.first = first
        self.limit_names: list[str] = []

    def __call__(self, message: str) -> str:
        for number, name in enumerate(self.limit_names):
            message = re.sub(rf"constraints\[{number}\]( \(\w+\([^()]*\)\))?", f"`{name}`", message)
        return counted_from(self.first, message)


def _record(posed: FileProblem, result: Result, wording: _Wording) -> dict[str, Any]:
    record: dict[str, Any] = result_record(result)
    distinct, place = np.unique(np.ravel(record["message"]), return_inverse=True)
    messages = np.array([with_flags(wording(text)) for text in distinct.tolist()], str)[place]
    record["message"] = messages.reshape(np.shape(result.value))[()]
    record["reason"] = with_flags(wording(result.reason))
    for name, price in zip(posed.limit_names, result.constraint_price, strict=False):
        record[f"{name}_price"] = price
    return record | {"version": __version__}


def _report(posed: FileProblem, result: Result, record: dict[str, Any]) -> str:
    lines = [repr(posed.problem), f"Method {result.method} with solver {result.solver}: {record['reason']}."]
    if posed.problem.batch_shape:
        counts = Counter(record["status"].flat)
        return "\n".join([*lines, ", ".join(f"{count:,} {status}" for status, count in counts.items()) + "."])
    if result.feasible:
        lines.append(f"{result.status.capitalize()}: {record['message']}.")
        lines.append(f"Objective          {result.value:.7g}")
        lines.append(f"Energy efficiency  {result.energy_efficiency:.7g} bit/s/Hz/W")
        for label, values in ("Power (W)", result.power), ("Rate (bit/s/Hz)", result.rate):
            shown = " ".join(f"{value:.4g}" for value in values.flat[:_MOST_PRINTED])
            lines.append(f"{label:<19}{shown}{' ...' * (values.size > _MOST_PRINTED)}")
    return "\n".join(lines)


def _failures(record: dict[str, Any], first: int) -> list[str]:
    """A line on the problems that have no allocation, if there are any."""
    feasible = np.asarray(record["feasible"])
    if feasible.all():
        return []
    if not feasible.ndim:
        return [f"{record['status'].capitalize()}: {record['message']}."]
    index = tuple(np.argwhere(~feasible)[0])
    place = ", ".join(str(position + first) for position in index)
    return [
        f"{np.sum(~feasible):,} of {feasible.size:,} problems have no allocation. The first is problem "
        f"{place}, which is {record['status'][index]}: {record['message'][index]}."
    ]
