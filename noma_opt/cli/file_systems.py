"""From the variables of `noma-opt solve` to the gains and the structure of a `Problem` or a `Network`."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from noma_opt.cli.file_variables import FileVariables
from noma_opt.errors import InputError, keywords, spelled_choice
from noma_opt.io.channels.gain_axes import CLUSTER_AXES, GainAxes, named_gain_axes
from noma_opt.io.containers.stored import require_unpackable, shape_text
from noma_opt.io.problem_files.index_lists import all_numbers, as_list, decoding_lists, list_for_each
from noma_opt.io.problem_files.matlab_shapes import is_vector
from noma_opt.model.checks import HIGHEST_GAIN, in_range
from noma_opt.model.network import Network
from noma_opt.model.problem import Problem
from noma_opt.model.wiring_checks import require_size

Shape = tuple[int, ...]


@dataclass(frozen=True)
class SystemKind:
    """One way to state a system.

    Attributes:
        described: What messages call it.
        axes: Those of the gains of one problem.
        variables: Those that it takes, beyond the ones that every kind does.
    """

    described: str
    make: Callable[..., Problem | Network]
    axes: tuple[str, ...]
    variables: tuple[str, ...]


_OF_NETWORKS = ("transmitter", "max_power", "band", "distortion")
_CLUSTERS = SystemKind(
    "the paper's downlink", Problem, CLUSTER_AXES, ("max_cluster_power", "cluster_size", "evm")
)
_ANY_NETWORK = SystemKind(
    "a network with `decodes`", Network, ("receivers", "streams"), ("decodes", "owner", *_OF_NETWORKS)
)
_USUAL_NETWORKS = {
    "uplink": SystemKind("an uplink", Network.uplink, ("users",), ("cell", "order", *_OF_NETWORKS)),
    "carriers": SystemKind(
        "carriers", Network.carriers, ("users", "carriers"), ("users", "order", *_OF_NETWORKS)
    ),
    "rate-splitting": SystemKind(
        "rate splitting", Network.rate_splitting, ("users", "streams"), _OF_NETWORKS
    ),
}
_UPLINK_OF_CELLS = SystemKind(
    "an uplink with `cell`", Network.uplink, ("stations", "users"), _USUAL_NETWORKS["uplink"].variables
)
SYSTEM_VARIABLES = tuple(
    dict.fromkeys(
        name for kind in (_CLUSTERS, _ANY_NETWORK, *_USUAL_NETWORKS.values()) for name in kind.variables
    )
)


def require_few_streams(shapes: dict[str, Shape], flags: dict[str, Any]) -> None:
    """Refuse a network that is too large, where the `shapes` of the variables alone can tell."""
    if "decodes" in shapes and "axes" not in {*shapes, *flags} and len(gain := shapes.get("gain", ())) > 1:
        require_size(gain[-1])


class FileSystem:
    """The gains and the structure that the variables state.

    Attributes:
        axes: How the gains of the file became those of the `problem`.
        problem: With defaults for all else.
    """

    def __init__(self, variables: FileVariables) -> None:
        if "gain" not in variables:
            raise InputError("There is no variable `gain`, which every problem needs.")
        self._kind = _kind_of(variables)
        if getattr(variables.values["gain"], "dtype", np.dtype(float)).kind == "c":
            raise InputError("`gain` is complex, but gains are real: |h w|^2 over the noise power.")
        stored = in_range("gain", variables.array("gain"), high=HIGHEST_GAIN)
        if not stored.size:
            raise InputError(f"`gain` is {shape_text(stored.shape)}, and so holds nothing.")
        self.axes = _gain_axes(variables, self._kind, stored.shape)
        self._structure = _structure(variables, self._kind, self.axes.shape)
        self.problem = self._kind.make(self.axes.arranged(stored), **self._structure)

    def as_gains_of_the_file(self, gain_price: np.ndarray) -> np.ndarray:
        """The derivatives in the gains as they were stored, from those in the gains of the `problem`."""
        if self._kind is _USUAL_NETWORKS["carriers"]:
            # Each gain of the file stands at several places of the network's. Numbering them shows where.
            own = self.axes.shape[-2:]
            numbered = 1 + np.arange(math.prod(own)).reshape(own)
            source = self._kind.make(numbered, **self._structure).gain.astype(int)
            used = source > 0
            summed = np.zeros((*self.problem.batch_shape, math.prod(own)))
            np.add.at(summed.T, source[used] - 1, gain_price[..., used].T)
            gain_price = summed
        return self.axes.as_stored(gain_price)


def _kind_of(variables: FileVariables) -> SystemKind:
    kind = _ANY_NETWORK if "decodes" in variables else _CLUSTERS
    if "network" in variables:
        name = spelled_choice("network", variables.text("network"), _USUAL_NETWORKS)
        kind = _UPLINK_OF_CELLS if name == "uplink" and "cell" in variables else _USUAL_NETWORKS[name]
    for name in SYSTEM_VARIABLES:
        if name in variables and name not in kind.variables:
            fix = f"It takes {', '.join(kind.variables)}."
            if kind is _CLUSTERS:
                fix = "A network needs `decodes` or `network`."
            if name in ("max_power", "max_cluster_power"):
                other = "max_cluster_power" if name == "max_power" else "max_power"
                fix = f"Its caps are `{other}`. {fix if kind is _CLUSTERS else ''}"
            raise InputError(f"`{name}` does not go with {kind.described}. {fix}".strip())
    return kind


def _gain_axes(variables: FileVariables, kind: SystemKind, stored: Shape) -> GainAxes:
    if "axes" in variables:
        return named_gain_axes(stored, variables.text("axes"), kind.axes)
    shape = _as_in_python(variables, kind, stored) if variables.from_matlab else stored
    if len(shape) < len(kind.axes) or (kind is _CLUSTERS and shape[-1] != shape[-3]):
        others = " For a network, give `decodes` or `network`." if kind is _CLUSTERS else ""
        raise InputError(
            f"`gain` is {shape_text(stored)}, but for {kind.described} it must be {' x '.join(kind.axes)}"
            f"{', with one beam a cluster' * (kind is _CLUSTERS)}, after the axes of a batch. If its axes "
            f"are others, name them, as in {keywords(axes=','.join([*kind.axes[::-1], 'batch']))}.{others}"
        )
    return GainAxes.reshaping(stored, shape)


def _as_in_python(variables: FileVariables, kind: SystemKind, stored: Shape) -> Shape:
    """The shape of the gains, with the axes of length 1 that MATLAB has dropped or added."""
    if kind is _CLUSTERS:
        if len(stored) > 2 and stored[-1] == stored[-3]:
            return stored
        if len(stored) > 1 and stored[-2] == 1:  # One cluster.
            return (*stored, 1)
        if is_vector(stored):
            variables.notes.append(
                f"`gain` is a column, and was read as a batch of {stored[0]} problems with one user each. "
                "The users of one cluster go in a row."
            )
            return (*stored, 1, 1)
    elif kind is _ANY_NETWORK:
        streams = all_numbers(variables.lists("decodes"))
        if stored[-1:] == (len(streams),) and not any(streams) and stored[-2:] != (1, 1):  # One stream.
            return (*stored, 1)
    elif kind.axes == ("users",) and is_vector(stored):
        return (math.prod(stored),)
    return stored


def _structure(variables: FileVariables, kind: SystemKind, shape: Shape) -> dict[str, Any]:
    """The arguments that are lists, for gains of this `shape`."""
    batch = shape[: -len(kind.axes)]
    names = ("decodes", "owner", "transmitter", "cell", "order", "users")
    lists = {name: variables.lists(name) for name in names if name in variables}
    if "decodes" in lists:
        lists["decodes"] = decoding_lists(lists["decodes"], batch, receivers=shape[-2])
    if "owner" in lists:
        lists["owner"] = list_for_each(lists["owner"], shape[-1])
    if "cell" in lists:
        lists["cell"] = as_list(lists["cell"])
    if kind is _USUAL_NETWORKS["carriers"]:
        streams = math.prod(shape[-2:])
        for name in lists.keys() & {"users", "order"}:
            lists[name] = list_for_each(lists[name], shape[-1])
            streams = len(all_numbers(lists[name]))
        require_size(streams)
        what = "The gains between all streams of `gain`"
        require_unpackable(what, 8 * math.prod(batch) * streams**2, "Split the batch over several files.")
    return lists
