"""Measuring schemes at points on some drops. No number depends on which drops or rows go together."""

import inspect
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from noma_opt.compiled import Floats
from noma_opt.errors import InputError
from noma_opt.model.network import Network
from noma_opt.model.result import Result
from noma_opt.radio.array import Complexes
from noma_opt.radio.precoding import ABSENT
from noma_opt.studies.definition import Study, place
from noma_opt.studies.measurements import COLUMNS, FIGURES, STATUSES, Measurements, Portion
from noma_opt.studies.own_network import ignored_parameters, network_on
from noma_opt.studies.parameters import FIELDS
from noma_opt.studies.scheme import Scheme, serve_network
from noma_opt.system.build import build_system
from noma_opt.system.channels import NoClustersError, SharedChannels
from noma_opt.system.scenario import Scenario
from noma_opt.system.system import System, antennas_of, stack_systems

DRAW_SIZES = ("clusters", "users_per_cluster")
"""Users are drawn for the largest of each in the study, so that varying either keeps the drop."""
_SYSTEMS_HELD = 1024
_CIRCUIT_PARAMETERS = ("baseband_power", "rf_chain_power", "phase_shifter_power", "amplifier_power")


class _Build(NamedTuple):
    """What decides the system on a drop: a scenario, and the ids of a scheme's own users and precoder."""

    scenario: Scenario
    own_parts: tuple[int, int]


def drawing_of(scenario: Scenario, sizes: Mapping[str, Any]) -> Scenario:
    """The scenario that simulates the drops of `scenario`, in a study with these `DRAW_SIZES`."""
    names = [name for name, parameter in FIELDS.items() if "drop" in parameter.metadata]
    return Scenario(**sizes, **{name: getattr(scenario, name) for name in names})


def _building(scenario: Scenario) -> Scenario:
    """A scenario with the same clusters and precoder, which as many others as possible share."""
    changes: dict[str, Any] = {"total_power": scenario.admission_power or scenario.total_power}
    if scenario.pairing == "paper" and scenario.precoder != "rzf":
        changes = {"total_power": Scenario.total_power, "admission_power": None}
    if scenario.pairing in ("correlation", "paper", "random"):  # These do not look at what is consumed.
        changes |= {name: getattr(Scenario, name) for name in (*_CIRCUIT_PARAMETERS, "amplifier_efficiency")}
        changes["array"] = "hybrid" if scenario.array == "hybrid" else "digital"
    return scenario.replace(**changes)


def _reads_scenario(scheme: Scheme) -> bool:
    """Whether its own clusters or precoder may depend on any parameter."""
    for part in filter(callable, (scheme.users, scheme.precoder)):
        with suppress(ValueError):  # Some built-in functions have no signature.
            if "scenario" in inspect.signature(part).parameters:
                return True
    return False


class Evaluator:
    """All that a worker needs of a study. Each drop is simulated, and each system built, only once."""

    def __init__(self, study: Study) -> None:
        self._seed, self._points = study.seed, study.points()
        self.schemes, self.scenarios = study.schemes, study.scenarios()
        sizes = {name: max(getattr(scenario, name) for scenario in self.scenarios) for name in DRAW_SIZES}
        stages = {each: (drawing_of(each, sizes), _building(each)) for each in set(self.scenarios)}
        as_given = list(map(_reads_scenario, self.schemes))
        self._stages = []
        for row, scenario in enumerate(self.scenarios):
            (drawing, building), scheme = stages[scenario], self._scheme(row)
            building = scenario if as_given[row % len(self.schemes)] else building
            self._stages.append((drawing, _Build(building, (id(scheme.users), id(scheme.precoder)))))

    def evaluate(
        self, portion: Portion, snapshots: Complexes | None, notes: list[str] | None = None
    ) -> Measurements:
        """`snapshots` are the drops of `portion`, if they are given. `notes` collects warnings on them."""
        block, notes = Measurements.blank(portion), [] if notes is None else notes
        plan: dict[Scenario, dict[_Build, list[int]]] = defaultdict(lambda: defaultdict(list))
        own_networks: dict[Scenario, list[int]] = defaultdict(list)
        for row in portion.rows:
            drawing, build = self._stages[row]
            builds = plan[drawing]
            (own_networks[drawing] if self._scheme(row).network else builds[build]).append(row)
        for drawing, builds in plan.items():
            step = max(1, _SYSTEMS_HELD // max(len(builds), 1))
            for at in range(0, len(portion.drops), step):
                built: list[dict[int, System]] = [{} for _ in builds]
                for index, drop in enumerate(portion.drops[at : at + step], at):
                    shared = self._channels(drawing, drop, None if snapshots is None else snapshots[index])
                    for (build, rows), systems in zip(builds.items(), built, strict=True):
                        if system := self._build(build.scenario, rows[0], drop, shared, notes):
                            systems[index] = system
                    for row in own_networks[drawing]:
                        measured = self._serve_network(row, drop, shared, notes)
                        block.values[index, np.searchsorted(block.rows, row)] = measured
                for rows, systems in zip(builds.values(), built, strict=True):
                    self._serve(rows, systems, block)
        return block

    def system(self, row: int, drop: int, snapshots: Complexes | None) -> System | None:
        """The system of one row, or None if it has no cluster. `snapshots` are all those of the study."""
        drawing, build = self._stages[row]
        shared = self._channels(drawing, drop, None if snapshots is None else snapshots[drop])
        return self._build(build.scenario, row, drop, shared, [])

    def network(self, row: int, drop: int, snapshots: Complexes | None) -> Network:
        """As `system`, for a row whose scheme has a `network`."""
        shared = self._channels(self._stages[row][0], drop, None if snapshots is None else snapshots[drop])
        return self._network(row, drop, shared, [])

    def _channels(self, drawing: Scenario, drop: int, snapshot: Complexes | None) -> SharedChannels:
        seed = np.random.SeedSequence(self._seed, spawn_key=(drop,))
        return SharedChannels(drawing.simulate(seed)) if snapshot is None else SharedChannels(snapshot, seed)

    def _scheme(self, row: int) -> Scheme:
        return self.schemes[row % len(self.schemes)]

    def _place(self, row: int) -> str:
        return place(self._scheme(row), self._points[row // len(self.schemes)])

    @contextmanager
    def _located(self, row: int, where: str) -> Iterator[None]:
        """Add to an error the scheme, the point, and `where` among the drops it came up."""
        try:
            yield
        except InputError as error:
            raise InputError(f"{self._place(row)}, {where}: {error}") from None
        except Exception as error:  # From a user's function, whose traceback they will want.
            error.add_note(f"{self._place(row)}, {where}.")
            raise

    def _build(
        self, scenario: Scenario, row: int, drop: int, shared: SharedChannels, notes: list[str]
    ) -> System | None:
        scheme = self._scheme(row)
        with self._located(row, f"on drop {drop}"):
            try:
                system = build_system(scenario, shared, users=scheme.users, precoder=scheme.precoder)
            except NoClustersError as error:
                notes.append(f"{self._place(row)}: {error}")
                return None
        notes += [note for note in system.notes if note.startswith("Warning")]
        return system

    def _network(self, row: int, drop: int, shared: SharedChannels, notes: list[str]) -> Network:
        function, scenario = self._scheme(row).network, self.scenarios[row]
        assert function is not None
        with self._located(row, f"on drop {drop}"):
            network = network_on(function, shared, scenario)
        ignored = ignored_parameters(function, network, scenario)
        notes += [f"Scheme {self._scheme(row).name!r}: {sentence}" for sentence in ignored]
        return network

    def _serve_network(self, row: int, drop: int, shared: SharedChannels, notes: list[str]) -> Floats:
        network = self._network(row, drop, shared, notes)
        with self._located(row, f"on drop {drop}"):
            result = serve_network(self._scheme(row), network)
        return _measure(result, np.ones(result.rate.shape, bool), clusters=np.nan)[0]

    def _serve(self, rows: Sequence[int], systems: dict[int, System], block: Measurements) -> None:
        """Fill these `rows` of `block`, solving systems with clusters of the same sizes as one batch."""
        alike = defaultdict(list)
        for index, system in systems.items():
            alike[system.users.shape, (system.users != ABSENT).tobytes()].append(index)
        batches = [
            (indices, stack_systems([systems[index] for index in indices])) for indices in alike.values()
        ]
        singles = [([index], system) for index, system in systems.items()]
        repeats = defaultdict(list)  # Such as a digital array along an axis of RF chains.
        for row in rows:
            repeats[self._scheme(row), self.scenarios[row]].append(row)

        @lru_cache(maxsize=len(batches))  # The schemes of one point follow each other.
        def batch_under(scenario: Scenario, number: int) -> System:
            _, batch = batches[number]
            return _under(scenario, batch)

        for (scheme, scenario), same in repeats.items():
            places = np.searchsorted(block.rows, same)
            for number, (indices, system) in enumerate(singles if scheme.allocate else batches):
                where = f"on drop {block.start + indices[0]}, which has {len(system.users)} cluster(s)"
                with self._located(same[0], where):
                    served = _under(scenario, system) if scheme.allocate else batch_under(scenario, number)
                    result = scheme.serve(served)
                measured = _measure(result, system.users != ABSENT, len(system.users))
                block.values[np.array(indices)[:, None], places] = measured[:, None]


def _under(scenario: Scenario, system: System) -> System:
    """`system`, with the powers and the floors of `scenario`."""
    circuit_power = scenario.circuit_power(antennas_of(system), system.rf_chains)
    return replace(system, scenario=scenario, circuit_power=circuit_power)


def _measure(result: Result, present: Any, clusters: float) -> Floats:
    """(batch, columns). A network has no `clusters`, and gives NaN."""
    columns = {
        "status": [STATUSES.index(status) for status in np.ravel(result.status)],
        "clusters_formed": clusters,
        "users_clustered": present.sum(),
        "worst_rate": result.rate[..., present].min(axis=-1),
        "transmit_power": result.cluster_power.sum(axis=-1),
    }
    arrays = (columns[name] if name in columns else getattr(result, name) for name in COLUMNS)
    values = np.stack(np.broadcast_arrays(*arrays), axis=-1)
    values[~np.ravel(result.feasible), -len(FIGURES) :] = np.nan  # An outage has none, whatever was tried.
    return values
