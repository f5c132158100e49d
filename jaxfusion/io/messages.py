"""The error that users see, and the wording that errors, notes and warnings share.

A message names an option through `option`, which spells it as a keyword for a Python caller and
as a flag inside `command_line`. No finished message is rewritten, so text from a file is
left as it is.
"""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

_IN_COMMAND = ContextVar("in_command", default=False)


class LogError(ValueError):
    """A log or an option that cannot be used. The message gives the cause and the remedy."""


@contextmanager
def command_line() -> Iterator[None]:
    """Within this block, messages name options as the command's flags."""
    token = _IN_COMMAND.set(True)
    try:
        yield
    finally:
        _IN_COMMAND.reset(token)


def option(keyword: str, value: object = None, *, flag: str | None = None) -> str:
    """An option as the user would type it: `date_order="dmy"`, or `--date-order dmy`.

    Args:
        keyword: Its name in Python.
        value: The value to advise, if any. In the command, a list repeats the flag, a dict gives
            `NAME=VALUE`, `True` gives the bare flag and `False` gives `--no-flag`.
        flag: The whole text for the command, where it does not follow from the keyword, as in
            `option("coloured", False, flag="--white")`.
    """
    if not _IN_COMMAND.get():
        return f"`{keyword}`" if value is None else f"{keyword}={_literal(value)}"
    name = keyword.replace("_", "-")
    if flag or value is None or isinstance(value, bool):
        return flag or f"--{'no-' * (value is False)}{name}"
    if isinstance(value, Mapping):
        value = [f"{key}={each}" for key, each in value.items()]
    texts = map(str, value if isinstance(value, list | tuple) else [value])
    return " ".join(f"--{name}{'=' if t.startswith('-') else ' '}{_argument(t)}" for t in texts)


def _literal(value: object) -> str:
    """Python source for `value`."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_literal(k)}: {_literal(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_literal, value))}]"
    if not isinstance(value, str):
        return str(value)
    return json.dumps(value, ensure_ascii=False) if value.isprintable() else repr(value)


def _argument(text: str) -> str:
    """`text`, in quotes if a shell would split or expand it."""
    return text if re.fullmatch(r"[\w.,:/=+-]+", text) else repr(text)


def quoted(text: object) -> str:
    """Text from a file, made short and free of control characters."""
    text = str(text)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(names: Iterable[str]) -> str:
    """The first few of `names`, quoted."""
    names = list(names)
    more = f" and {len(names) - 20} more" if len(names) > 20 else ""
    return ", ".join(map(quoted, names[:20])) + more


def counted(count: int, noun: str) -> str:
    """'1 row', '2 rows'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
