"""The preconditioners by name, and the order in which `auto` tries them."""

from newtori.equations import Operator
from newtori.linear.preconditioners import frame
from newtori.linear.preconditioners.arnoldi import Arnoldi
from newtori.linear.preconditioners.base import Preconditioner
from newtori.linear.preconditioners.dense import Dense
from newtori.linear.preconditioners.mean import Mean
from newtori.linear.preconditioners.orbit import Orbit
from newtori.linear.preconditioners.two_level import TwoLevel

KINDS: dict[str, type[Preconditioner]] = {
    "frame": frame.Frame,
    "orbit": Orbit,
    "mean": Mean,
    "dense": Dense,
    "two-level": TwoLevel,
    "arnoldi": Arnoldi,
}
ORBIT_IS_AFFORDABLE = 2**23  # entries of J, up to which the orbit LU is a last resort for a large system
SMALL = 1500  # unknowns for which dense LU is a last resort


def automatic(operator: Operator, suggested: str | None) -> list[str]:
    """The kinds that may serve, the likeliest first. The caller's `suggested` one comes first if J is stored."""
    points, d = operator.layout.size, operator.dimension
    if operator.jacobian.is_matrix_free:
        # The orbit LU is exact, and serves where a few directions do not. It takes J by columns, as two-level does.
        by_columns = ["two-level", "orbit"] if d * d * points <= ORBIT_IS_AFFORDABLE else ["two-level"]
        if operator.state and operator.state.equation.is_black_box:
            return ["arnoldi", *by_columns] if operator.state.model.may_be_probed else ["arnoldi"]
        return by_columns
    kinds = {"frame": frame.applies(operator), "mean": operator.border.count == 0, "orbit": True}
    kinds["dense"] = d * points <= SMALL and operator.layout.axes > 0
    return [kind for kind in dict.fromkeys((suggested, *kinds)) if kind and (kind == suggested or kinds[kind])]


def of_kind(kind: str, operator: Operator) -> type[Preconditioner]:
    """The orbit of a fixed point is that point, and its LU is the dense one."""
    return Dense if kind == "orbit" and not operator.layout.axes else KINDS[kind]
