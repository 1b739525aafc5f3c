"""Approximate inverses of the bordered operator."""

from newtori.invariance.operator import Operator
from newtori.preconditioners.base import Preconditioner
from newtori.preconditioners.dense import Dense
from newtori.preconditioners.frame import Frame
from newtori.preconditioners.line import Line
from newtori.preconditioners.mean import Mean
from newtori.preconditioners.orbit import Orbit
from newtori.preconditioners.two_level import TwoLevel

KINDS: dict[str, type[Preconditioner]] = {
    "frame": Frame,
    "orbit": Orbit,
    "mean": Mean,
    "dense": Dense,
    "two-level": TwoLevel,
}


def make(kind: str, operator: Operator) -> Preconditioner:
    """For a flow, the orbit is a line."""
    return Line() if kind == "orbit" and operator.equation.is_flow else KINDS[kind]()
