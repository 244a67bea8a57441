"""Why floors cannot be met, in words that a person can act on. Everything counts from 0."""

from collections.abc import Callable, Sequence

import numpy as np

from noma_opt.compiled import Floats, Ints
from noma_opt.model.division import sum_by
from noma_opt.model.power_control import floor_sinrs, least_powers
from noma_opt.model.rate_table import NetworkArrays, rate_table
from noma_opt.model.tolerances import ROUNDING
from noma_opt.model.wiring import rows_of
from noma_opt.units import watts_to_dbm

CAN_BE_MET = "every floor can be met within the caps"
_MOST_DIGITS = 12


def listed(items: Sequence[object]) -> str:
    words = [str(item) for item in items]
    return words[0] if len(words) == 1 else f"{', '.join(words[:-1])} and {words[-1]}"


def explain_caps(need: Floats, cap: Floats, kind: str = "cluster") -> str:
    """Name those of a `kind` whose `need` is over their `cap`, in enough digits to tell the two apart."""
    over = np.flatnonzero(need > cap * (1 + ROUNDING))
    closest = 10 * np.log10(need[over] / cap[over]).min()
    digits = int(np.clip(np.ceil(-np.log10(closest)), 1, _MOST_DIGITS))

    def dbm(watts: Floats) -> str:
        return listed([f"{watts_to_dbm(value):.{digits}f}" for value in watts]) + " dBm"

    who = f"{kind} {over[0]} needs" if len(over) == 1 else f"{kind}s {listed(over.tolist())} need"
    caps = f"the cap is {dbm(cap[over[:1]])}" if np.ptp(cap[over]) == 0 else f"the caps are {dbm(cap[over])}"
    return f"{who} {dbm(need[over])}, {caps}"


def culprits(sinr: Floats, group: Ints, can_be_served: Callable[[Floats], bool]) -> list[int]:
    """Groups that no power can give their `sinr` together, though it could without any one of them."""
    found = []
    for each in np.unique(group).tolist():
        without = np.where(group == each, 0.0, sinr)
        if can_be_served(without):
            found.append(each)
        else:
            sinr = without
    return found


def explain_network(arrays: NetworkArrays, b: int) -> str:
    """The verdict on problem `b`, in which each user has one stream."""
    wiring = arrays.wiring
    table = rate_table(arrays, b)
    sinr = floor_sinrs(arrays, b)
    need = sum_by(wiring.transmitter, least_powers(table, sinr)[None])[0]
    if (need <= arrays.cap[b] * (1 + ROUNDING)).all():
        return CAN_BE_MET
    if not np.isnan(need).any():
        return explain_caps(need, arrays.cap[b], "cluster" if wiring.in_clusters else "transmitter")

    stream, receiver = rows_of(wiring, b)
    for row in np.flatnonzero((table.noise == np.inf) & (sinr[stream] > 0)):
        if wiring.in_clusters:
            cluster, user = divmod(receiver[row], len(sinr) // len(need))
            return f"no power is enough: user {user} of cluster {cluster} hears nothing of its own beam"
        return f"no power is enough: receiver {receiver[row]} hears nothing of stream {stream[row]}"
    kind, group = ("cluster", wiring.transmitter) if wiring.in_clusters else ("user", wiring.owner)
    found = culprits(sinr, group, lambda wanted: not np.isnan(least_powers(table, wanted)).any())
    if len(found) > 1:
        return f"no power is enough: {kind}s {listed(found)} interfere"
    floors = "floors of cluster {} are" if wiring.in_clusters else "floor of user {} is"
    cause = " for the distortion" if len(arrays.distortion) else ""
    return f"no power is enough: the {floors.format(found[0])} too high{cause}"
