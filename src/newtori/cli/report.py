"""Results on stdout, as text or JSON."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from newtori import digits, views
from newtori.cli.progress import clear
from newtori.equations.closing import describe, unheld
from newtori.errors import InputError
from newtori.files import result
from newtori.grid import Team
from newtori.torus import Torus

if TYPE_CHECKING:
    from newtori.manifold import Manifold

_LONGEST = 64  # entries of a list that are shown in full
_FORMATS = {"error": ".2e", "tolerance": "g", "seconds": ".3f", "errors": ".0e", "uncertainty": ".1e", "radius": ".4g"}


def summary(torus: Torus) -> dict[str, Any]:
    """What `solve` and `info` print of a torus, without the facts that it lacks. Collective."""
    solution = torus._record.solution
    facts = result.attributes(torus._record) | {
        **views.facts(torus, "shift", "rotation"),
        "dimension": torus.system.dimension,
        **views.facts(torus, "grid", "winding", "parameters"),
        "closure": describe(solution.state, solution.closure),
        "note": unheld(solution.state, solution.closure),
        "energy": torus.energy,
        "drifts": torus.drifts if len(torus.drifts) else None,
        "mean_return_time": None if solution.times is None else 2 * np.pi / torus.frequencies[-1],
        **views.facts(torus, "frequencies", "exponents", "exponent_errors"),
        "multipliers": None if torus.whole else torus.multipliers,
        "stability": torus._record.spectrum and torus._record.spectrum.type,
        "advice": torus._record.spectrum and (torus._record.spectrum.advice or None),
    }
    if torus._solved._record.manifolds:
        facts |= {name: of_manifold(manifold) for name, manifold in torus.manifolds().items()}
    return {name: value for name, value in facts.items() if value is not None}


def of_manifold(manifold: Manifold) -> dict[str, Any]:
    facts = {name: getattr(manifold, name) for name in ("multiplier", "rate", "order", "radius", "error", "note")}
    facts |= {"one_sided": manifold.one_sided} if any(manifold.one_sided) else {}
    return {name: fact for name, fact in facts.items() if fact not in (None, "")}


def show(team: Team, facts: Mapping[str, Any], as_json: bool) -> None:
    if not team.leads:
        return
    clear()
    shown = {name: value for name, value in facts.items() if name not in ("case", "format_version")}
    shown |= _digits_that_hold(facts) if facts.get("exponent_errors") is not None else {}
    lines = (f"{name.replace('_', ' '):<17} {_text(fact, _FORMATS.get(name, '.15g'))}" for name, fact in shown.items())
    try:
        print(json.dumps(plain(facts)) if as_json else "\n".join(lines), flush=True)
    except BrokenPipeError:
        pass  # the reader has seen enough, and the exit status still holds
    except OSError as error:
        raise InputError(f"cannot write to standard output: {error.strerror}") from None


def _digits_that_hold(facts: Mapping[str, Any]) -> dict[str, list[str]]:
    """The texts that stand for a spectrum's numbers."""
    spectrum = facts["exponents"], facts["exponent_errors"]
    texts = dict(zip(("exponents", "exponent_errors"), digits.exponents_shown(*spectrum), strict=True))
    names = (name for name in ("multipliers", "moduli") if name in facts)
    return texts | {name: digits.multipliers_shown(facts[name], *spectrum) for name in names}


def plain(value: Any) -> Any:
    """In JSON's types: a complex number is a pair, and one that is not finite is null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, complex):
        return [value.real, value.imag]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _text(value: Any, style: str, nested: bool = False) -> str:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        entries = (f"{key} = {_text(item, _FORMATS.get(key, style), nested=True)}" for key, item in value.items())
        return ", ".join(entries) or "none"
    if isinstance(value, list | tuple):
        shown = value if len(value) <= _LONGEST else [*value[:3], f"… {len(value) - 4} more …", value[-1]]
        items = ", ".join(_text(item, style, nested=True) for item in shown)
        return f"[{items}]" if nested else items or "none"
    if isinstance(value, complex):
        return f"{value.real:.13g}" + (f"{value.imag:+.13g}i" if value.imag else "")
    if isinstance(value, float):
        return format(value, style)
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in str(value))
