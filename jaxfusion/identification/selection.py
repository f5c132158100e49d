"""Choosing quantities by name: the language of `free=` and `fixed=`."""

import difflib
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxfusion.identification.charts import Quantity

_COUPLED = ("corr", "cross_corr")


class Pattern(NamedTuple):
    """`path[index]`, where the index is optional."""

    text: str
    path: str
    inside: str | None

    def covers(self, path: str) -> bool:
        """Whether `path` is this pattern's path, or lies within it."""
        return f"{path}.".startswith(f"{self.path}.")


def parse(names: Any, argument: str) -> list[Pattern]:
    """The patterns in a list of names, or in one name."""
    names = [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
    patterns = []
    for name in names:
        if not isinstance(name, str) or ("[" in name and not name.endswith("]")):
            raise ValueError(
                f'{argument} holds {name!r}. Give names such as "noise" or "offset[radar]".'
            )
        path, bracket, rest = name.partition("[")
        patterns.append(Pattern(name, path.strip(), rest[:-1] if bracket else None))
    return patterns


def select(
    quantities: Sequence[Quantity], free: Sequence[Pattern] | None, fixed: Sequence[Pattern]
) -> np.ndarray:
    """Which quantities to fit: those that `free` names (all for `None`), less those in `fixed`."""
    movable = np.array([quantity.entry.movable for quantity in quantities], bool)
    chosen = movable.copy() if free is None else np.zeros_like(movable)
    for pattern in free or ():
        matches = _matches(pattern, quantities, "free")
        if not (matches & movable).any():
            raise ValueError(
                f"free names {pattern.text!r}, which starts at zero or is singular and so cannot "
                "move. Start from a positive definite value."
            )
        chosen |= matches & movable
    for pattern in fixed:
        chosen &= ~_matches(pattern, quantities, "fixed")
    if not chosen.any():
        raise ValueError("Nothing is left to fit. Name more in free, or less in fixed.")
    _check_correlations(quantities, chosen, movable)
    return chosen


def unknown(pattern: Pattern, argument: str, known: Iterable[str]) -> ValueError:
    """The error for a name that matches nothing."""
    known = list(dict.fromkeys(known))
    close = difflib.get_close_matches(pattern.text, known, 1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    shown = ", ".join(known[:20]) + (", ..." if len(known) > 20 else "")
    return ValueError(f"{argument} names {pattern.text!r}, which is not among: {shown}.{hint}")


def _matches(pattern: Pattern, quantities: Sequence[Quantity], argument: str) -> np.ndarray:
    def within(q: Quantity) -> bool:
        coupled = q.entry.part in _COUPLED and not pattern.path.endswith(q.entry.part)
        if pattern.inside is not None and coupled:
            return False
        return any(pattern.covers(f"{path}.{q.entry.part}") for path in (q.path, *q.paths))

    found = np.array([within(quantity) for quantity in quantities], bool)
    if (inside := pattern.inside) is not None:
        tokens = [token.strip() for token in inside.split(",")]

        def by_label(q: Quantity) -> bool:
            # A sensor's name also stands for each of its readings, "radar.0" and "radar.1".
            pairs = zip(tokens, q.labels, strict=False)
            each = all(token in (label, label.rpartition(".")[0]) for token, label in pairs)
            return inside == ",".join(q.labels) or (each and len(tokens) <= len(q.labels))

        def by_position(q: Quantity) -> bool:
            return tokens == [str(i) for i in q.entry.position[: len(tokens)]]

        labelled = found & [by_label(quantity) for quantity in quantities]
        found = labelled if labelled.any() else found & [by_position(q) for q in quantities]
    if not found.any():
        raise unknown(pattern, argument, (quantity.name for quantity in quantities))
    return found


def _check_correlations(
    quantities: Sequence[Quantity], chosen: np.ndarray, movable: np.ndarray
) -> None:
    """The range of one correlation depends on the others, so they move together or not at all."""
    groups: dict[Any, list[int]] = {}
    for i, quantity in enumerate(quantities):
        if quantity.entry.part in _COUPLED and movable[i]:
            groups.setdefault((quantity.paths, quantity.block), []).append(i)
    for members in groups.values():
        if chosen[members].any() and not chosen[members].all():
            held = quantities[members[int(np.argmin(chosen[members]))]]
            raise ValueError(
                f"{held.name} is held while other correlations of its matrix are free, which could "
                f"leave the matrix invalid. Free or hold all of them, as in {held.path!r}, or "
                "describe the structure with fit_parameters."
            )
