"""Who owns which points and modes, and the distributed FFT. Only this layer moves arrays between ranks."""

from newtori.grid.layout import Layout
from newtori.grid.routing import dealt_out, gather, modulated, resample, share_out
from newtori.grid.team import ALONE, Team
from newtori.grid.transform import Transform
