"""Who owns which points and modes, and the distributed FFT. Only this layer moves arrays between ranks."""

from newtori.grid.layout import Layout
from newtori.grid.routing import gather, modulated, resample, share_out
from newtori.grid.team import Team
from newtori.grid.transform import Transform
