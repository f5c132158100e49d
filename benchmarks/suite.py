"""Run benchmarks, and write their figures into docs/benchmarks.md.

A run renews only the rows that it measures, and only in the column of its own JAX and device.
"""

import argparse
import importlib
import os
import platform
import re
import time
from importlib import metadata
from pathlib import Path

import jax

from benchmarks import compare, page
from benchmarks.jobs import JOBS
from benchmarks.page import Figure
from benchmarks.timing import run_isolated, table
from benchmarks.workloads import WORKLOADS

# Each is a module whose `measure()` gives a list of `Figure`.
STUDIES = ("first_answer", "live", "scaling", "sensors", "tracks", "multiscale", "robust", "fuse")


def _device():
    device = jax.devices()[0]
    return device.platform, device.device_kind


def _study(name):
    return importlib.import_module(f"benchmarks.{name}").measure()


def _job(name):
    jax.config.update("jax_enable_compilation_cache", False)
    return getattr(importlib.import_module(f"benchmarks.jobs.{JOBS[name]}"), name)()


def _measure(name):
    if name in WORKLOADS:
        return compare.measure(name)
    return run_isolated(_job if name in JOBS else _study, name)[0]


def _machine(kind):
    info = Path("/proc/cpuinfo")
    found = info.exists() and re.search(r"model name\s*: (.*)", info.read_text())
    host = f"{os.cpu_count()} cores of {found[1] if found else platform.machine()}"

    def versions(*packages):
        return ", ".join(f"{name} {metadata.version(name)}" for name in packages)

    software = f"Python {platform.python_version()}, {versions('jax', 'numpy')}"
    return [
        Figure("machine", "Hardware", host if kind == "cpu" else f"{kind}, with {host}"),
        Figure("machine", "Software", software),
        Figure("machine", "Peers", versions(*compare.PEERS, "stonesoup")),
    ]


def _arguments():
    """The workloads, jobs and studies to run, and whether to leave the page alone."""
    known = ("peers", *WORKLOADS, "jobs", *JOBS, *STUDIES)
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    choices = f"{', '.join(known)}; peers stands for all the workloads, and jobs for all the jobs"
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"{choices} (default: all)")
    parser.add_argument("--print-only", action="store_true", help="leave the page as it is")
    arguments = parser.parse_args()
    names = set(arguments.names or known)
    if unknown := names.difference(known):
        parser.error(f"there is no benchmark {unknown.pop()!r}. Choose from {choices}.")
    if "peers" in names:
        names.update(WORKLOADS)
    if "jobs" in names:
        names.update(JOBS)
    return [name for name in (*WORKLOADS, *JOBS, *STUDIES) if name in names], arguments.print_only


def main():
    names, print_only = _arguments()
    # This process keeps off the device, so that it is free for those that measure.
    (device, kind), _ = run_isolated(_device)
    column = "JAX {}.{}".format(*jax.__version_info__)
    column += "" if device == "cpu" else f", {device.upper()}"
    jobs = []
    for name in names:
        start = time.perf_counter()
        figures = _measure(name)
        print(f"{name}, measured in {time.perf_counter() - start:.0f} s:")
        for figure in figures:
            verdict = "" if figure.met else "  (misses its target)"
            print(f"  {figure.table}, {figure.row}: {figure.text}{verdict}", flush=True)
        if not print_only:
            page.store(column, [*_machine(kind), *figures])
        jobs += [(each.row, each.about, each.text) for each in figures if name in JOBS]
    if jobs:
        print(f"\n{table(['Job', 'Target', column], jobs)}")
