"""Which of a file's variables holds the photons."""

import re
from typing import Any

import numpy as np
from scipy import sparse

from ...errors import InputError
from ..event_table import READABLE
from ..logs import Log
from ..variables import Table, Unreadable, stacked
from . import layout

_LISTED, _LEAST_NUMBERED = 12, 3
_TELLING = re.compile("hist|spad|count|photon|cube|transient", re.IGNORECASE)


def is_narrow(value: Any) -> bool:
    return len(value.shape) == 2 and min(value.shape) in (3, 4) and max(value.shape) > 4


def _promise(value: Any) -> int:
    """3 for what can only be photons, 2 for what might be, 1 for what might be given a shape, else 0."""
    if isinstance(value, Table | list | Log) or sparse.issparse(value):
        return 3
    if value.dtype == object:
        return 3 if any(np.size(cell) != 1 for cell in value.flat) else 2
    if value.dtype.kind not in "iufbc":
        return 0
    if len(value.shape) >= 3:
        plain = sum(side > 1 for side in value.shape) >= 3 and tuple(value.shape[2:]) != (3,)
        return 3 if plain and value.dtype.kind != "c" else 2
    if is_narrow(value) or (len(value.shape) == 2 and layout.is_zones(*value.shape)):
        return 2
    return int(np.prod(value.shape) >= 128)


def _listing(variables: dict[str, Any], names: list[str]) -> str:
    shown = [f"{name} {getattr(variables[name], 'shape', '') or ''}".strip() for name in names[:_LISTED]]
    return (
        ", ".join(shown) + (f" and {len(names) - _LISTED} more" if len(names) > _LISTED else "") or "nothing"
    )


def _with_series(variables: dict[str, Any]) -> dict[str, Any]:
    """With each set of like arrays under consecutive numbers as one, whose name has * for the number."""
    groups: dict[str, dict[int, str]] = {}
    for name, value in variables.items():
        found = re.fullmatch(r"(\D*)(\d{1,18})(\D*)", name)
        if found and _promise(value) and getattr(value, "dtype", np.dtype(object)).kind in "iuf":
            groups.setdefault(f"{found[1]}*{found[3]}", {})[int(found[2])] = name
    joined = dict(variables)
    for pattern, names in groups.items():
        parts = [variables[names[number]] for number in sorted(names)]
        is_series = len(parts) == max(names) - min(names) + 1 >= _LEAST_NUMBERED
        is_alike = len({tuple(part.shape) for part in parts}) == 1 and not any(map(sparse.issparse, parts))
        if is_series and is_alike and len(parts[0].shape) in (2, 3):
            joined = {name: value for name, value in joined.items() if name not in names.values()}
            joined[pattern] = stacked(parts)
    return joined


def choose(variables: dict[str, Any], wanted: str | None, notes: list[str]) -> str:
    """The name of the variable that holds the photons. It may be one that this adds: numbered captures."""
    try:
        return _choose(variables, wanted, notes)
    except InputError:
        if (joined := _with_series(variables)).keys() == variables.keys():
            raise
    variables |= joined
    return _choose(joined, wanted, notes)


def _choose(variables: dict[str, Any], wanted: str | None, notes: list[str]) -> str:
    promise = {name: _promise(value) for name, value in variables.items()}
    ranked = sorted(variables, key=lambda name: -promise[name])
    if wanted is not None:
        name = str(wanted).lstrip("/")
        if (cell := re.fullmatch(r"(.*)\{(\d{1,9})\}", name)) and isinstance(
            parts := variables.get(cell[1]), list
        ):
            variables |= {f"{cell[1]}{{{k}}}": part for k, part in enumerate(parts, 1)}
        if name not in variables:
            raise InputError(
                f"there is no variable {wanted!r}; set data.variable to one of: {_listing(variables, ranked)}"
            )
        return name
    ranked = list({id(variables[name]): name for name in ranked[::-1]}.values())[::-1]  # links count once
    ranked.sort(key=lambda name: -promise[name])
    best = [
        name
        for name in ranked
        if promise[name] == promise[ranked[0]] and (promise[name] > 1 or len(ranked) == 1)
    ]
    flat = [name for name in ranked if name not in best and promise[name] and len(variables[name].shape) <= 2]
    broken = [
        value.reason for value in variables.values() if isinstance(value, Unreadable) and not value.shape
    ]
    if broken and (not best or ("pickled" not in broken[0] and (len(best) > 1 or promise[best[0]] < 3))):
        raise InputError(broken[0])
    if len(best) == 1 and promise[best[0]] == 2 and len(shape := variables[best[0]].shape) == 3:  # a picture?
        best += [name for name in flat if np.prod(variables[name].shape) > np.prod(shape)]
        best, flat = best[::-1], [name for name in flat if name not in best]
    if len(best) > 1:
        best.sort(key=lambda name: not _TELLING.search(name))  # the example should be the likeliest
        also = f", and so could {_listing(variables, flat)}, with data.shape if need be" if flat else ""
        raise InputError(
            f"{' and '.join(best[:_LISTED])} could each hold the photons{also}; "
            f"pick one, as in data.variable={best[0]}"
        )
    if not best:
        raise InputError(
            f"found only {_listing(variables, ranked)}; {READABLE}. If it holds them, set data.variable, and "
            "data.shape=[H,W] if its pixels are flattened"
        )
    notes += [f"warning: {reason}" for reason in broken[:3] if "pickled" not in reason]
    return best[0]
