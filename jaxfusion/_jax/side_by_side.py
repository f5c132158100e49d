"""Runs that go side by side through several compiled programs.

Within one `vmap`, what the runs have in common, such as the covariances of a linear filter without
gaps, has no run axis and is computed once. A `Bundle` keeps it so from one program to the next.
"""

import dataclasses
import functools
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from jaxfusion._jax.broadcasting import allow_rank_promotion
from jaxfusion._jax.devices import RUNS
from jaxfusion._jax.filtering import Filtered

# The name of the `vmap` axis of the runs on one device.
CHUNK = "chunk"


class Bundle(NamedTuple):
    """A pytree for each run.

    Attributes:
        own: The arrays that differ by run, with a leading run axis, by their place among leaves.
        shared: The pytree, without those.
    """

    own: dict[int, Any]
    shared: Filtered

    @classmethod
    def of(cls, tree: Any, own: Collection[int] = ()) -> "Bundle":
        """The bundle of a pytree. The runs share all its leaves but those in the places `own`."""
        whole = Filtered.of(tree)
        shared = [None if i in own else array for i, array in enumerate(whole.arrays)]
        return cls({i: whole.arrays[i] for i in own}, dataclasses.replace(whole, arrays=shared))

    def tree(self) -> Any:
        """The pytree."""
        arrays = [self.own.get(i, array) for i, array in enumerate(self.shared.arrays)]
        return dataclasses.replace(self.shared, arrays=arrays).tree


_AXES = Bundle._make((0, None))
_SPECS = Bundle._make((PartitionSpec(RUNS), PartitionSpec()))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
@allow_rank_promotion()
def for_each_run(
    function: Callable[..., Any], mesh: Mesh, runs: int, *arguments: Bundle
) -> list[Bundle]:
    """The several results of `function` in each of the `runs`, which are divided among devices."""

    def in_one_run(*arguments: Bundle) -> Any:
        results = function(*(argument.tree() for argument in arguments))
        bundles = [Bundle.of(result, _own_places(result)) for result in results]
        return Bundle(*zip(*bundles, strict=True))

    on_device = jax.vmap(
        in_one_run, (_AXES,) * len(arguments), _AXES, axis_name=CHUNK, axis_size=runs // mesh.size
    )
    results = jax.shard_map(
        on_device, mesh=mesh, in_specs=(_SPECS,) * len(arguments), out_specs=_SPECS, check_vma=False
    )(*arguments)
    return list(map(Bundle, *results))


def rehearse(
    programs: dict[Any, Any],
    function: Callable[..., Any],
    mesh: Mesh,
    runs: int,
    *arguments: Bundle,
) -> list[Bundle]:
    """The shapes that `for_each_run` would give. Its program is added to `programs`, to compile."""
    traced = for_each_run.trace(function, mesh, runs, *arguments)
    programs[traced.jaxpr] = traced

    def placed(arrays: Any, spec: Any) -> Any:
        sharding = NamedSharding(mesh, spec)
        return jax.tree.map(lambda a: a.update(sharding=sharding), arrays)

    return [Bundle(*map(placed, result, _SPECS)) for result in traced.out_info]


def _own_places(tree: Any) -> list[int]:
    """The places of the leaves to which the `vmap` that is being traced has given a run axis."""
    found: list[int] = []
    probe = jax.custom_batching.custom_vmap(lambda arrays: arrays)

    @probe.def_vmap
    def rule(size: int, batched: Any, arrays: Any) -> tuple[Any, Any]:
        found.extend(place for place, has_axis in enumerate(batched[0]) if has_axis)
        return arrays, batched[0]

    probe(Filtered.of(tree).arrays)
    return found


def as_own(array: Array) -> Array:
    """Within `for_each_run`, the same array with a run axis."""
    return lax.select(lax.axis_index(CHUNK) >= 0, array, array)


def with_run_axes(tree: Any, places: Collection[int]) -> list[Any]:
    """For `for_each_run`: `tree`, with a run axis on the leaves in these places."""
    leaves, structure = jax.tree.flatten(tree)
    leaves = [as_own(a) if i in places else a for i, a in enumerate(leaves)]
    return [jax.tree.unflatten(structure, leaves)]


def of_all_runs(tree: Any) -> Any:
    """Within `for_each_run`, the arrays of all runs on all devices, stacked."""
    return lax.all_gather(lax.all_gather(tree, CHUNK), RUNS, tiled=True)
