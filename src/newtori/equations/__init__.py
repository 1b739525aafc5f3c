"""The invariance equations, their unknowns and their linearization. Only this package knows a map from a flow."""

from newtori.equations.border import Border
from newtori.equations.closure import Closure
from newtori.equations.decay import Decay
from newtori.equations.equation import Equation
from newtori.equations.flows import FlowEquation
from newtori.equations.linearization import Linearization, Stored
from newtori.equations.maps import MapEquation
from newtori.equations.names import Name
from newtori.equations.operator import Operator
from newtori.equations.problem import Problem
from newtori.equations.residual import Residual
from newtori.equations.resonance import k_dot, lattice
from newtori.equations.state import State
from newtori.equations.tolerance import Tolerance
