"""What the name of a column says, and finding a column by its name."""

import re
import unicodedata
from collections.abc import Sequence

from ..messages import LogError, listed, quoted

_BRACKETS = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]\s*$")
_TIME_WORDS = {"time", "times", "timestamp", "datetime", "date", "epoch", "elapsed", "uptime"}
_TIME_WORDS |= {"unixtime", "zeit", "uhrzeit", "zeitstempel", "datum", "temps", "heure", "fecha"}
_TIME_WORDS |= {"hora", "tiempo", "tijd", "tid", "millis", "micros", "seconds"}
_TRUTH_WORDS = {"reference", "ref", "truth", "true", "groundtruth", "gt"}
_FLAG_WORDS = {"flag", "flags", "status", "qc", "code", "quality"}
_LABEL_WORDS = {"id", "serial", "sensor", "sensorid", "device", "deviceid", "node", "station"}
_LABEL_WORDS |= {"source", "channel", "name", "tag", "param", "parameter", "variable", "series"}
_LABEL_WORDS |= {"metric", "instrument", "probe", "logger", "field", "topic", "site", "location"}
_QUALIFIERS = {"stamp", "unix", "utc", "gmt", "local", "in"}
_TIME_UNITS = {
    "ns": ("ns", "nanos", "nanoseconds"),
    "us": ("us", "\u03bcs", "usec", "micros", "microseconds"),
    "ms": ("ms", "msec", "millis", "milliseconds"),
    "s": ("s", "sec", "secs", "second", "seconds"),
    "min": ("min", "mins", "minute", "minutes"),
    "h": ("h", "hr", "hrs", "hour", "hours"),
    "d": ("d", "day", "days"),
}
TIME_UNIT_OF = {word: unit for unit, spellings in _TIME_UNITS.items() for word in spellings}
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[°%/].*|[kmcn\u03bcuh]?(?:m|s|g|v|pa|bar|hz|w)|deg ?[cf]?|rad|pp[mbt]|min"
    r"|sec|ma|psi|rpm|utc|units?|ts|rn|[yhd]{2}[ymdhs :.-]+"
)


def folded(name: str) -> str:
    """`name` without what people do not mean: letter case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def printable(name: str) -> str:
    """`name` on one line, without control characters."""
    return "".join(filter(str.isprintable, " ".join(name.split())))


def words(name: str) -> list[str]:
    """The words and numbers of `name`: 'GyroX_2' has 'gyro', 'x' and '2'."""
    return re.findall(r"[^\W\d_]+|\d+", folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))


def without_unit(name: str) -> str:
    """'O3' for 'O3 (ppb)'."""
    return _BRACKETS.sub("", name) or name


def unit_of(name: str) -> str | None:
    """'ppb' for 'O3 (ppb)', but nothing for 'O3 (roof)'."""
    match = _BRACKETS.search(name)
    return folded(match[1]) if match and (is_unit(match[1]) or match[1] in tuple("CFK")) else None


def is_unit(text: str) -> bool:
    """Whether `text` looks like a unit of measurement."""
    return bool(_UNIT.fullmatch(folded(text)))


def time_unit_of(name: str) -> str | None:
    """'ms' for 'time_ms'."""
    return next((TIME_UNIT_OF[w] for w in reversed(words(name)) if w in TIME_UNIT_OF), None)


def names_time(name: str) -> bool:
    """Whether `name` can only mean the time, unlike 't' or 'rise time'."""
    found = set(words(without_unit(name)))
    return bool(found & _TIME_WORDS) and found <= {*_TIME_WORDS, *_QUALIFIERS, *TIME_UNIT_OF}


def names_date(name: str) -> bool:
    """Whether `name` speaks of a date."""
    return bool({"date", "datum", "datetime", "fecha"} & set(words(name)))


def may_name_time(name: str) -> bool:
    """Whether `name` means the time if the values look like times."""
    found = set(words(without_unit(name)))
    if unit_of(name) not in (None, *TIME_UNIT_OF):
        return False
    return bool(found & _TIME_WORDS) or (bool(found) and found <= {"t", "ts", *TIME_UNIT_OF})


def names_truth(name: str) -> bool:
    """Whether `name` calls its column the reference."""
    return bool(_TRUTH_WORDS & set(words(name)))


def names_flag(name: str) -> bool:
    """Whether `name` suggests a mark of each reading's quality, as 'QC code' does."""
    return bool(_FLAG_WORDS & set(words(name)[-1:]))


def names_label(name: str) -> bool:
    """Whether `name` suggests that its column says whose reading a row is, as 'sensor_id' does."""
    found = [word for word in words(name) if word not in ("no", "nr", "number")]
    return bool(_LABEL_WORDS & set(found[-1:]))


def matching(names: Sequence[str], wanted: str) -> list[int]:
    """The columns that `wanted` means, by the strictest comparison that finds any."""
    key = folded(wanted)
    pattern = re.compile(".*".join(map(re.escape, key.split("*"))))
    for found in (
        [name == wanted for name in names],
        [folded(name) == key for name in names],
        [folded(without_unit(name)) == key for name in names],
        [bool(pattern.fullmatch(folded(name))) for name in names],
        [str(position + 1) == key for position in range(len(names))],
    ):
        if any(found):
            return [column for column, hit in enumerate(found) if hit]
    return []


def split_list(names: Sequence[str], wanted: Sequence[str]) -> list[str]:
    """Take 'a,b' for two columns, unless there is one of that name."""
    return [part for w in wanted for part in ([w] if matching(names, w) else w.split(","))]


def find_column(names: Sequence[str], wanted: str, flag: str, source: object) -> int:
    """The one column that `wanted` means."""
    found = matching(names, wanted)
    if not found:
        raise LogError(f"{flag}: {source} has no column {quoted(wanted)}, only {listed(names)}.")
    if len(found) > 1:
        raise LogError(
            f"{flag}: in {source}, {quoted(wanted)} could be {listed(names[c] for c in found)}. "
            "Give the full name, or the position of the column."
        )
    return found[0]
