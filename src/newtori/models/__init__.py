"""What the user knows of a system: its functions, angles and forcing. Nothing here is collective."""

from newtori.models.derivatives import Differentiable
from newtori.models.function import Arguments, Function
from newtori.models.model import Model
from newtori.models.section import Section
from newtori.models.system import System
