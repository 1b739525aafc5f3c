"""The built-in systems, and the classes that turn a user's functions into one."""

from newtori.models import Section
from newtori.models.kuramoto import KuramotoSivashinsky
from newtori.models.pendulum import ForcedPendulum
from newtori.models.standard import CoupledStandardMaps, StandardMap
from newtori.models.stepper import Stepper
from newtori.models.system import Flow, ForcedFlow, ForcedMap, Map, System
from newtori.models.three_body import RestrictedThreeBody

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
    "Stepper",
    "System",
]
