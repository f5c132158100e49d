"""Finding which files are parts of one log, and joining them.

Files with the same columns conflict if they cover the same time with different readings: then they
are different sensors. Files that do not conflict are parts of one log. Where several sensors each
have several files, the names of the files say which belong together.
"""

import fnmatch
import itertools
import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path

from ..messages import LogError, counted, listed, option
from .names import folded
from .parts import conflict, merged
from .table import Table, concatenate
from .times import TimedTable, with_times

_Groups = dict[str, list[int]]
"""The positions of the files of each log, under a label for it."""

_NAMES_A_PART = re.compile(r"(?:19|20)\d\d[-_.]?[01]\d|day|week|month|part", re.IGNORECASE)


def join_parts(tables: list[Table], patterns: tuple[str, ...]) -> list[TimedTable]:
    """A table for each log. `patterns` is the option `join`."""
    if len(tables) == 1 or [folded(pattern) for pattern in patterns] == ["none"]:
        return [with_times(table) for table in tables]
    families = _families(tables)
    timed = dict[int, TimedTable]()
    for family in families:
        timed.update(zip(family, _timed([tables[i] for i in family]), strict=True))
    parts = [timed[index] for index in range(len(tables))]
    paths = [Path(table.source) for table in tables]
    groups = _by_pattern(paths, patterns) if patterns else _evident(parts, paths, families)
    joined = {min(group): (label, group) for label, group in groups if len(group) > 1}
    taken = {index for _, group in joined.values() for index in group}
    logs = []
    for index in range(len(tables)):
        if index in joined:
            label, group = joined[index]
            whole = merged([parts[i] for i in group])
            logs.append(with_times(replace(whole, label=label)))
            whole.notes.append(
                f"Joined {counted(len(group), 'file')} as parts of one log: "
                f"{listed(paths[i].name for i in group)} ({option('join')})."
            )
        elif index not in taken:
            logs.append(parts[index])
    return logs


def advice_to_join(logs: list[TimedTable]) -> list[str]:
    """A sentence on two logs that were kept apart, though they share a header and little time."""
    dated = [(log.span, log.table) for log in logs if log.clock.kind != "rows"]
    for ((start, end), a), ((other_start, other_end), b) in itertools.combinations(dated, 2):
        overlap = min(end, other_end) - max(start, other_start)
        if a.names == b.names and overlap < min(end - start, other_end - other_start) / 2:
            return [
                f"{a.source} and {b.source} are taken for different sensors. If they are parts of "
                f"one log, give {option('join')} a pattern that matches the files of that log."
            ]
    return []


def _families(tables: list[Table]) -> list[list[int]]:
    """Sets of files with the same columns, in any order. A file may lack some, or the header."""
    families = list[list[int]]()
    ranks = [(-len(table.names), not table.has_header) for table in tables]
    for index in sorted(range(len(tables)), key=ranks.__getitem__):  # The widest first.
        table = tables[index]
        for family in families:
            widest = tables[family[0]]
            same_names = set(map(folded, table.names)) <= set(map(folded, widest.names))
            if same_names or (not table.has_header and len(table.names) == len(widest.names)):
                family.append(index)
                break
        else:
            families.append([index])
    return [sorted(family) for family in families]


def _timed(family: list[Table]) -> list[TimedTable]:
    """Each file with its times. What one file leaves open, the others may settle.

    For example, the file of 3 April does not show the order of day and month, but the 13th's does.
    """
    try:
        return [with_times(table) for table in family]
    except LogError:
        if len(family) > 1:
            with suppress(LogError):
                whole = with_times(concatenate(family))
                return [whole.part(table.source, table.label) for table in family]
        raise


def _by_pattern(paths: list[Path], patterns: tuple[str, ...]) -> list[tuple[str, list[int]]]:
    """For each pattern, the files that it matches and no earlier one does."""
    groups, free = [], dict(enumerate(paths))
    for pattern in patterns:
        group = [
            index
            for index, path in free.items()
            if any(fnmatch.fnmatch(text, pattern) for text in (path.name, path.stem, str(path)))
            or path.match(pattern)
        ]
        if not group:
            names = listed(path.name for path in paths)
            raise LogError(f"{option('join', pattern)} matches no further file among {names}.")
        stem = pattern.removesuffix(paths[group[0]].suffix)
        groups.append((re.sub(r"^[\W_]+|[\W_]+$|[*?]", "", stem) or paths[group[0]].stem, group))
        free = {index: path for index, path in free.items() if index not in group}
    return groups


def _evident(
    parts: list[TimedTable], paths: list[Path], families: list[list[int]]
) -> list[tuple[str, list[int]]]:
    """The logs that the times and the names of the files leave no doubt about."""
    in_conflict = cache(lambda i, j: conflict(parts[i], parts[j]))
    groups = [each for family in families for each in _by_name(family, paths, in_conflict).items()]
    ordered = sorted(part.span for part in parts)
    ends = itertools.accumulate((end for _, end in ordered), max)
    has_gap = any(start > end for end, (start, _) in zip(ends, ordered[1:], strict=False))
    if has_gap or all(len(group) > 1 for _, group in groups):
        return groups
    # Beside a sensor that runs throughout, two short files may be a sensor and its replacement.
    return [
        (label, group)
        for label, group in groups
        if all(_NAMES_A_PART.search(str(Path(*paths[i].parts[-2:]))) for i in group)
    ]


def _by_name(family: list[int], paths: list[Path], conflict: Callable[[int, int], bool]) -> _Groups:
    """The fewest groups without a conflict that some piece of the names sorts the files into."""
    candidates = list[_Groups]()
    for key in _name_keys([paths[index] for index in family]):
        groups = defaultdict[str, list[int]](list)
        for index in family:
            groups[key(paths[index]) or paths[index].stem].append(index)
        pairs = (pair for group in groups.values() for pair in itertools.combinations(group, 2))
        if not any(conflict(*pair) for pair in pairs):
            candidates.append(groups)
    fewest = [each for each in candidates if len(each) == min(map(len, candidates))]
    if fewest and all(sorted(each.values()) == sorted(fewest[0].values()) for each in fewest):
        return fewest[0]
    return {str(paths[index]): [index] for index in family}


def _name_keys(paths: list[Path]) -> Iterator[Callable[[Path], str]]:
    """Ways to take from a path the piece that names its sensor, the most telling first."""

    def piece(token: str, which: slice) -> Callable[[Path], str]:
        def key(path: Path) -> str:
            found = list(re.finditer(token, path.stem))[which]
            return path.stem[found[0].start() : found[-1].end()] if found else ""

        return key

    most = max(len(re.findall(r"\d+|\D+", path.stem)) for path in paths)
    for token in (r"[^\W_]+", r"[^\W\d_]+|\d+"):  # Words; then letters apart from digits.
        for count in range(1, most + 2):
            for which in (slice(count), slice(-count, None), slice(count, count + 1)):
                key = piece(token, which)
                # A year or a month that all the files share says nothing about the sensor.
                if len(keys := set(map(key, paths))) > 1 or not keys.pop()[:1].isdigit():
                    yield key
    yield lambda path: Path(os.path.abspath(path)).parent.name
    yield lambda path: re.sub(r"[\W\d_]+", " ", path.stem).strip()
    yield lambda path: paths[0].stem
