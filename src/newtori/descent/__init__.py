"""Newton descent and refinement, which make iterates and judge none."""

from newtori.descent.attempt import Attempt
from newtori.descent.grids import Grids
from newtori.descent.run import Run, Solution, Step
from newtori.descent.settings import Settings
