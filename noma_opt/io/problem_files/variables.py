"""What each reader of a problem file hands over: variables that are described before they are read."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from noma_opt.errors import InputError

MATLAB_OBJECT = "a MATLAB object, such as a \"string\" or a table; write texts in single quotes, as 'ee'"


@dataclass(frozen=True)
class StoredVariable:
    """One variable of a file.

    Attributes:
        shape: As the program that wrote it shows it.
        read: Gives a text, an array of numbers, a cell array as an array of objects, a struct as a dict, or
            whatever JSON holds.
    """

    shape: tuple[int, ...]
    read: Callable[[], Any]


@dataclass(frozen=True)
class StoredVariables:
    """All variables of a file.

    Attributes:
        unpacked_bytes: What they will take in memory, as far as the file tells.
        from_matlab: Whether MATLAB's habits apply.
    """

    by_name: dict[str, StoredVariable]
    unpacked_bytes: int
    from_matlab: bool = False


def unreadable(path: Path, name: str, what: str) -> InputError:
    return InputError(f"The variable {name} in {path} cannot be read: it is {what}.")
