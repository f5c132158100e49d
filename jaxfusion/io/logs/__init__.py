"""Reading sensor logs and writing fused estimates, with pandas and NumPy alone.

Whatever the user can put right raises `LogError`, whose message is ready to print. Messages, notes
and names hold text from the files, so print them as plain text, not as markup.
"""

from ..messages import LogError
from .log import Log, read_log
from .options import LogOptions
from .writing import check_outputs, output_file, write_estimate

__all__ = [
    "Log",
    "LogError",
    "LogOptions",
    "check_outputs",
    "output_file",
    "read_log",
    "write_estimate",
]
