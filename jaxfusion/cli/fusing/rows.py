"""Choosing the rows of a log that the fit sees."""

import numpy as np

from jaxfusion.cli.logs import Log

_STRETCH = 250
_ENOUGH = 30


def rows_to_fit(log: Log, most: int) -> tuple[np.ndarray, str]:
    """About `most` rows at most, and a sentence that says which.

    A reference pins the errors down, and the rows beyond it could only add assumptions. A log that
    is still too long gives evenly spread stretches, which keep what neighbouring rows reveal.
    """
    total, seen = len(log.readings), ~np.isnan(log.readings)
    useful, inside, where = seen.any(1), np.ones(total, bool), ""
    if log.reference is not None:
        known = np.flatnonzero(useful & ~np.isnan(log.reference))
        if len(known) >= _ENOUGH and known[-1] - known[0] < 0.95 * total:
            inside[: known[0]] = inside[known[-1] + 1 :] = False
            where = " in the span of the reference"
    chosen = inside
    stretch = np.arange(total) // min(_STRETCH, max(most // 4, 1))
    if inside.sum() > most:
        room = max(most // int(np.sum(stretch == 0)), 1)
        picked = _spread(np.unique(stretch[inside & useful]), room)
        if log.reference is not None:
            first = _spread(np.unique(stretch[known]), room)
            picked = np.concatenate(
                [first, _spread(np.setdiff1d(picked, first), room - len(first))]
            )
        chosen = inside & np.isin(stretch, picked)
        where = (
            f", in {len(picked)} stretches spread over {'those' + where if where else 'the log'}"
        )
        where += " (--fit-rows)"
    # Every sensor needs some rows, wherever they are.
    added = 0
    for column in seen.T:
        if column[chosen].sum() < min(_ENOUGH, column.sum()):
            counts = np.bincount(stretch, column * np.minimum(seen.sum(1), 2))
            extra = np.isin(stretch, np.argsort(-counts)[: min(4, np.count_nonzero(counts))])
            chosen, added = chosen | extra, added + 1
    if chosen.all():
        return np.arange(total), f"The fit uses all {total:,} steps."
    more = " A few further stretches serve sensors that those would miss." if added else ""
    note = f"The fit uses {chosen.sum():,} of the {total:,} steps{where}.{more} All are fused."
    return np.flatnonzero(chosen), note


def _spread(values: np.ndarray, count: int) -> np.ndarray:
    return values[np.linspace(0, len(values) - 1, min(count, len(values))).round().astype(int)]
