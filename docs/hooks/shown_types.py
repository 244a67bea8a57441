"""Shows the types that a caller meets, in place of the package's own aliases and of `Any`.

The source says `Any` where a value is a scalar for one problem and an array for a batch. A union would be
more exact, but would make a type checker refuse most uses of the value.
"""

import re

import griffe

ALIASES = {
    "Floats": "NDArray[float]",
    "Reals": "NDArray[float]",
    "Ints": "NDArray[int]",
    "Complexes": "NDArray[complex]",
    "Selection": "str | Sequence[str] | Mapping[str, int | str]",
    "Shape": "tuple[int, ...]",
    "Solved": "Result",
    "SharedChannels": "ChannelFile",
    "Term": "Callable[[Variables], cvxpy.Expression]",
}
SCALAR_OR_ARRAY = {
    "float": "amplifier_efficiency circuit_power consumed_power energy_efficiency "
    "gap sum_rate upper_bound value",
    "int": "iterations shortened_steps",
    "bool": "decided feasible",
    "str": "message",
    "Status": "status",
    "tuple[str, ...]": "violations",
}
# What takes the place of an annotation that holds `Any` or `Term`, by the name of the argument or attribute.
BY_NAME = {
    name: f"{scalar} | NDArray[{scalar}]"
    for scalar, names in SCALAR_OR_ARRAY.items()
    for name in names.split()
} | {
    "constraint_price": "tuple[float | NDArray[float], ...]",
    "constraints": "Sequence[Callable[[Variables], cvxpy.Constraint | list[cvxpy.Constraint]]]",
    "decodes": "Sequence[Sequence[int]] | ArrayLike",
    "directions": "NDArray[float] | NDArray[complex]",
    "order": "Sequence[int] | None",
    "scheduler": "str | distributed.Client | None",
    "seed": "int | numpy.random.SeedSequence | None",
    "vary": "Mapping[str, Sequence[object]]",
}


def shown(name, annotation):
    text = str(annotation)
    if name in BY_NAME and re.search(r"\b(Any|Term)\b", text):
        return BY_NAME[name]
    if name == "channels" and text == "Any":
        return "ChannelFile | ArrayLike | None"
    spelt_out = re.sub(r"\w+", lambda word: ALIASES.get(word[0], word[0]), text)
    return annotation if spelt_out == text else spelt_out  # Only the former keeps its links.


class ShownTypes(griffe.Extension):
    def on_attribute(self, *, attr, **_):
        attr.annotation = shown(attr.name, attr.annotation)

    def on_function(self, *, func, **_):
        func.returns = shown("", func.returns)
        for parameter in func.parameters:
            takes_keywords = parameter.kind is griffe.ParameterKind.var_keyword
            parameter.annotation = None if takes_keywords else shown(parameter.name, parameter.annotation)
            if takes_keywords:
                parameter.default = None
