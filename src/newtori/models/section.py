"""A Poincaré section."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from newtori.checks import real, whole
from newtori.errors import InputError, unknown_name


@dataclass(frozen=True)
class Section:
    """The plane x[coordinate] = value, crossed "up" or "down"."""

    coordinate: int
    value: float = 0.0
    direction: str = "up"

    def __post_init__(self) -> None:
        if self.direction not in ("up", "down"):
            raise InputError(f'system.section.direction must be "up" or "down", not {self.direction!r}')

    @property
    def sign(self) -> int:
        return 1 if self.direction == "up" else -1


def as_section(section: Section | Mapping[str, Any], dimension: int) -> Section:
    """Checks a section as the user gave it, for a state of this dimension."""
    if not isinstance(section, Section | Mapping):
        raise InputError('system.section must be a table, as in { coordinate = 0, value = 0, direction = "up" }')
    given = vars(section) if isinstance(section, Section) else section
    for key in given.keys() - Section.__dataclass_fields__:
        raise unknown_name("key of system.section", key, Section.__dataclass_fields__)
    return Section(
        whole("system.section.coordinate", given.get("coordinate"), 0, dimension - 1),
        real("system.section.value", given.get("value", 0.0)),
        str(given.get("direction", "up")).lower(),
    )
