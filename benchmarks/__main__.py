"""`python -m benchmarks [PART...]`. The work is in `suite`, which a new process can import."""

import sys

from benchmarks.suite import main

main(sys.argv[1:])
