"""Summaries of a torus: its facts by name, a table for a notebook, and an xarray Dataset."""

from typing import Any

import numpy as np

from newtori import digits
from newtori.equations.closing import unheld
from newtori.errors import InputError

_SHOWN = 8  # entries of a list


def facts(torus: Any, *names: str) -> dict[str, Any]:
    """These attributes of the torus, without those that it lacks. A plain map has no frequencies. Collective."""
    wanted = (name for name in names if name != "frequencies" or torus._record.has_frequencies)
    return {name: value for name in wanted if (value := getattr(torus, name)) is not None}


def flat_parameters(torus: Any) -> dict[str, Any]:
    return {f"parameters.{name}": value for name, value in torus.parameters.items()}


def as_html(torus: Any) -> str:
    """A table of what each rank knows by itself, so this is not collective."""
    import html  # here, since its table of entities is slow to load

    spectrum, state = torus._record.spectrum, torus._state
    shown = {
        "status": torus.status,
        "error": f"{torus.error:.1e}, against {torus.tolerance:g}",
        "frequencies" if torus.whole else "shift": state.shift[: len(torus.grid)],
        "power": torus.power if torus.power > 1 else None,
        "states": torus.system.dimension,
        "grid": " × ".join(map(str, torus.grid)) or "a fixed point",
        "note": unheld(torus._state, torus._record.solution.closure),
        "energy": torus.energy,
        "drifts": torus.drifts if len(torus.drifts) else None,
        "stability": spectrum and spectrum.type,
        "exponents": torus.exponents if torus.exponent_errors is None else _with_errors(torus),
        "manifolds": ", ".join(torus._solved._record.manifolds) or None,
    }
    rows = [(name, fact) for name, fact in (*shown.items(), *torus.parameters.items()) if fact is not None]
    cells = (f"<tr><th>{html.escape(name)}</th><td>{html.escape(_text(fact))}</td></tr>" for name, fact in rows)
    return f"<table><caption>{'Whole torus' if torus.whole else 'Torus'}</caption>{''.join(cells)}</table>"


def as_dataset(torus: Any) -> Any:
    """The points (coordinate, *angles), with the other facts as variables and attributes. Collective."""
    try:
        import xarray
    except ImportError:
        raise InputError("to_xarray needs xarray: pip install xarray") from None
    axes, names = (
        torus._angle_names,
        (torus.system.state_names if torus.system.complex else torus.system.coordinate_names)(),
    )
    places = {name: 2 * np.pi * np.arange(n) / n for name, n in zip(axes, torus.grid, strict=True)}
    arrays = {
        "points": (["coordinate", *axes], torus.points),
        "frequencies" if torus.whole else "shift": (["angle"], torus.frequencies if torus.whole else torus.shift),
        "winding": (["coordinate", "angle"], torus.winding[: torus.system.dimension]),
        "drifts": (["symmetry"], torus.drifts if len(torus.drifts) else None),
        "return_time": (axes, torus.return_time),
        "exponents": (["direction"], torus.exponents),
        "exponent_errors": (["direction"], torus.exponent_errors),
    }
    return xarray.Dataset(
        {name: array for name, array in arrays.items() if array[1] is not None},
        {"coordinate": names, "angle": axes, **places},
        facts(torus, "status", "error", "tolerance", "power", "energy") | flat_parameters(torus),
    )


def _with_errors(torus: Any) -> str:
    texts = digits.exponents_shown(torus.exponents[:_SHOWN], torus.exponent_errors[:_SHOWN])
    return ", ".join(map(" ± ".join, zip(*texts, strict=True))) + (", …" if len(torus.exponents) > _SHOWN else "")


def _text(fact: Any) -> str:
    if isinstance(fact, str):
        return fact
    entries = np.ravel(fact).tolist()
    return ", ".join(f"{entry:.12g}" for entry in entries[:_SHOWN]) + (", …" if len(entries) > _SHOWN else "")
