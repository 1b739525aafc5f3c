"""The functions that a script calls. All are collective, and raise the same exception on every rank."""

from newtori.api.following import branch, continuation
from newtori.api.records import load, with_system
from newtori.api.solving import solve

__all__ = ["branch", "continuation", "load", "solve", "with_system"]
