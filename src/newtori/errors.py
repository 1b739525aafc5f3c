"""The ways in which a run can fail. Each is raised on every rank at once."""

from collections.abc import Iterable
from typing import Any

EXCERPT_LENGTH = 40
FOUND = ("converged", "unverified")  # the statuses of iterates that may be continued and analysed
ADVICE = {
    "resonant": "Choose a rotation far from rationals, such as (sqrt(5)-1)/2, or other parameters.",
    "under-resolved": "Allow a finer grid (torus.grid, solver.max_points), or loosen solver.tolerance.",
    "diverged": "Start from a closer guess, or follow the torus from easier parameters with `continue`.",
    "stalled": "Loosen solver.tolerance, leave solver.preconditioner to `auto`, or start from a closer guess.",
    "unfolding": "No torus has this shift here. Check system.symplectic and system.energy, or give guess.start alone.",
    "degenerate": "Start from a guess closer to the torus, with the shift and winding of that torus.",
    "unverified": "A torus may not exist here. Tighten solver.tolerance, or follow one from easier parameters.",
    "no-fit": "Give a longer orbit (guess.iterates), discard more with guess.transient, or start nearer the torus.",
    "chaotic": "Start from a point in a regular region, or discard more iterates with guess.transient.",
    "periodic": "Start from another point, or move the parameters out of the phase-locked range.",
    "too-short": "Give a longer orbit.",
    "undefined": "Check that the guess lies where the model is defined, and that its orbits cross the section.",
    "interrupted": "Run the command again with --resume to go on from what was saved.",
    "breakup": "The family ends here. Raise solver.max_points to get closer to the critical value.",
    "collapse": "The family ends here, on a periodic orbit or a fixed point.",
    "closed": "The family is a loop that never gets to continuation.to. All of it has been found.",
    "unbounded": "The family ends here. Beyond that value there may be another, which needs a guess of its own.",
    "no-manifold": "`newtori stability` shows its directions. A tighter solver.tolerance leaves a manifold more room.",
    "no-connection": "Allow a longer --time or more --orbits, or give a --section that both cross.",
    "budget": "Raise the limit (max_seconds, solver.max_points or continuation.max_tori), and use --resume.",
}

NOT_SMOOTH = "is not smooth"  # in the detail of a failure that no grid or tolerance will mend
SMOOTH_IT = "Replace its tables, kinks or switches by smooth functions, such as a Chebyshev fit or a tanh."


class InputError(ValueError):
    """A case, an argument or a file that cannot be used as it is."""


class ModelError(InputError):
    """A user's function raised. The message holds the traceback inside that function."""


class Undefined(ArithmeticError):
    """The map has no value at some point. The message says why."""


class NoTorus(RuntimeError):
    """No torus was found to the tolerance.

    `status` is the cause in one word, `advice` says what to try, and `torus` is the best iterate, or
    None if there was none. When a family ends at breakup, `breakup` estimates the critical value.
    """

    def __init__(self, status: str, detail: str, torus: Any = None, breakup: Any = None) -> None:
        super().__init__(status, detail)
        self.status = status
        self.detail = detail
        self.advice = SMOOTH_IT if NOT_SMOOTH in detail else ADVICE[status]
        self.torus = torus
        self.breakup = breakup

    def __reduce__(self) -> tuple[Any, ...]:
        """Without the torus, which is tied to its communicator, so that the failure can leave a process pool."""
        return type(self), (self.status, self.detail, None, self.breakup)

    def __str__(self) -> str:
        return f"{self.status}: {self.detail}. {self.advice}"


def unknown_name(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a misspelt name, with the nearest known one."""
    import difflib  # here, since a good input never needs it

    by_case = {word.lower(): word for word in known}
    nearest = difflib.get_close_matches(name.lower(), by_case, n=1, cutoff=0.5)
    if nearest:
        return InputError(f"unknown {kind} {name[:80]!r}; did you mean {by_case[nearest[0]]!r}?")
    return InputError(f"unknown {kind} {name[:80]!r}; known: {', '.join(by_case.values()) or 'none'}")


def excerpt(text: str, length: int = EXCERPT_LENGTH) -> str:
    """`text` quoted for a message: short, and on one line."""
    return repr(text if len(text) <= length else text[:length] + "...")
