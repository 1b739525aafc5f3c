"""A torus in a notebook, and as an xarray Dataset."""

from __future__ import annotations

import html
from typing import Any

import numpy as np

from newtori.errors import InputError

_SHOWN = 8  # entries of a list


def as_html(torus: Any) -> str:
    """From what each rank knows by itself."""
    spectrum, state = torus._record.spectrum, torus._state
    facts = {
        "status": torus.status,
        "error": f"{torus.error:.1e}, against {torus.tolerance:g}",
        "frequencies" if torus.whole else "shift": state.shift[: len(torus.grid)],
        "power": torus.power if torus.power > 1 else None,
        "states": torus.system.dimension,
        "grid": " × ".join(map(str, torus.grid)) or "a fixed point",
        "energy": torus.energy,
        "stability": spectrum and spectrum.type,
        "exponents": torus.exponents,
        "manifolds": ", ".join(torus._solved._record.manifolds) or None,
    }
    rows = [(name, fact) for name, fact in (*facts.items(), *torus.parameters.items()) if fact is not None]
    cells = (f"<tr><th>{html.escape(name)}</th><td>{html.escape(_text(fact))}</td></tr>" for name, fact in rows)
    return f"<table><caption>{'Whole torus' if torus.whole else 'Torus'}</caption>{''.join(cells)}</table>"


def as_dataset(torus: Any) -> Any:
    """Collective."""
    try:
        import xarray
    except ImportError:
        raise InputError("to_xarray needs xarray: pip install xarray") from None
    axes = torus._angle_names
    places = {name: 2 * np.pi * np.arange(n) / n for name, n in zip(axes, torus.grid, strict=True)}
    arrays = {
        "points": (["coordinate", *axes], torus.points),
        "frequencies" if torus.whole else "shift": (["angle"], torus.frequencies if torus.whole else torus.shift),
        "winding": (["coordinate", "angle"], torus.winding),
        "return_time": (axes, torus.return_time),
        "exponents": (["direction"], torus.exponents),
    }
    facts = {name: getattr(torus, name) for name in ("status", "error", "tolerance", "power", "energy")}
    facts |= {f"parameters.{name}": value for name, value in torus.parameters.items()}
    return xarray.Dataset(
        {name: array for name, array in arrays.items() if array[1] is not None},
        {"coordinate": torus.system.coordinate_names(), "angle": axes, **places},
        {name: fact for name, fact in facts.items() if fact is not None},
    )


def _text(fact: Any) -> str:
    if isinstance(fact, str):
        return fact
    entries = np.ravel(fact).tolist()
    return ", ".join(f"{entry:.12g}" for entry in entries[:_SHOWN]) + (", …" if len(entries) > _SHOWN else "")
