"""How many runs of a study go side by side in a chunk, and how many steps make a block."""

from typing import NamedTuple

import numpy as np

from jaxfusion.evaluation.trial import Experiment


class _Budget(NamedTuple):
    """The numbers that an array of a block may hold, and the fewest steps and runs in it."""

    numbers: int
    steps: int
    runs: int


# A CPU is fastest while a block stays in its cache, and an accelerator when it has many runs. With
# fewer steps or runs than these, the work that they share would dominate.
_CPU_BLOCKS, _ACCELERATOR_BLOCKS = _Budget(300_000, 40, 32), _Budget(2**24, 10, 32)
_CPU_WHOLE_RUNS, _ACCELERATOR_WHOLE_RUNS = _Budget(2**19, 1, 8), _Budget(2**26, 1, 8)
# About this many blocks can be filtered in the time that it takes to compile a method.
_BLOCKS_FOR_A_COMPILATION = 200


class Sizes(NamedTuple):
    """The runs in one device's chunk, and the most steps in a block."""

    chunk: int
    block: int


# Beyond these, a small study would pay more for what fills up its block than a large one gains.
_MOST_ON_A_CPU, _MOST_ON_AN_ACCELERATOR = Sizes(256, 128), Sizes(2**16, 128)


def fitted_sizes(experiment: Experiment, runs: int, chunk_size: int | None, cpu: bool) -> Sizes:
    """The sizes for a device that has `runs` to do. `chunk_size` is the user's choice, if any."""
    return _sizes(experiment, runs, experiment.steps, chunk_size, cpu)


def standard_sizes(experiment: Experiment, runs: int, chunk_size: int | None, cpu: bool) -> Sizes:
    """Sizes that do not depend on the numbers of runs and steps, unless filling them up would take
    longer than compiling for others, as with a few very long runs."""
    steps = experiment.steps
    if not experiment.by_blocks:  # Whole runs compile for each length anyway.
        return _sizes(experiment, 2 ** (runs - 1).bit_length(), steps, chunk_size, cpu)
    most = _MOST_ON_A_CPU if cpu else _MOST_ON_AN_ACCELERATOR
    sizes = _sizes(
        experiment, max(runs, most.chunk) if chunk_size else most.chunk, most.block, chunk_size, cpu
    )
    blocks = -(-runs // sizes.chunk) * -(-steps // sizes.block)
    if blocks - runs * steps / (sizes.chunk * sizes.block) < _BLOCKS_FOR_A_COMPILATION:
        return sizes
    chunk, block = fitted_sizes(experiment, runs, chunk_size, cpu)
    return Sizes(*(-(-n // -(-n // most)) for n, most in ((runs, chunk), (steps, block))))


def _sizes(
    experiment: Experiment, runs: int, steps: int, chunk_size: int | None, cpu: bool
) -> Sizes:
    per_step = experiment.model.reading_size + experiment.model.state_size**2
    if experiment.by_blocks:
        budget = _CPU_BLOCKS if cpu else _ACCELERATOR_BLOCKS
        fewest = min(budget.steps, steps)
    else:
        budget, fewest = _CPU_WHOLE_RUNS if cpu else _ACCELERATOR_WHOLE_RUNS, steps
    most = max(budget.numbers // (fewest * per_step), budget.runs)
    chunk = int(min(chunk_size or 2 ** int(np.log2(most)), runs))
    return Sizes(chunk, int(min(max(budget.numbers // (chunk * per_step), fewest), steps)))
