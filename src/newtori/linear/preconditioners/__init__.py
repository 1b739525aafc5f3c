"""Approximate inverses of the bordered operator."""

from newtori.equations.operator import Operator
from newtori.linear.preconditioners.base import Preconditioner
from newtori.linear.preconditioners.dense import Dense
from newtori.linear.preconditioners.frame import Frame
from newtori.linear.preconditioners.line import Line
from newtori.linear.preconditioners.mean import Mean
from newtori.linear.preconditioners.orbit import Orbit
from newtori.linear.preconditioners.two_level import TwoLevel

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
