"""The built-in systems, and the classes that turn a user's functions into one."""

from newtori.integrators.section import Section
from newtori.systems.base import System
from newtori.systems.flows import Flow, ForcedFlow
from newtori.systems.kuramoto import KuramotoSivashinsky
from newtori.systems.maps import ForcedMap, Map
from newtori.systems.pendulum import ForcedPendulum
from newtori.systems.standard import CoupledStandardMaps, StandardMap
from newtori.systems.three_body import RestrictedThreeBody

__all__ = [
    "CoupledStandardMaps",
    "Flow",
    "ForcedFlow",
    "ForcedMap",
    "ForcedPendulum",
    "KuramotoSivashinsky",
    "Map",
    "RestrictedThreeBody",
    "Section",
    "StandardMap",
    "System",
]
