"""The package as a whole."""

import ast
import graphlib
import importlib.util
import subprocess
import sys
from pathlib import Path

import pytest

import jaxfusion as jf

LAYERS = [
    "cli",
    "plotting",
    "calibration",
    "examples",
    "evaluation",
    "identification",
    "api",
    "io",
    "methods",
    "kalman",
    "types",
    "models",
    "linalg",
    "_jax",
]


def imported(source, package):
    """The full name of all that a module of `package` imports, in any way and at any depth."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def upward(source, package):
    """The imports from a higher layer. The top of the package is above all but `cli`."""
    layer = package.split(".")[1]
    allowed = [*LAYERS[LAYERS.index(layer) :], "_progress", "_warnings"]
    names = (name for name in imported(source, package) if name.split(".")[0] == "jaxfusion")
    return [n for n in names if layer != "cli" and [*n.split("."), ""][1] not in allowed]


def modules():
    root = Path(jf.__file__).parent
    for file in root.glob("*/**/*.py"):
        package = ".".join(file.parent.relative_to(root.parent).parts)
        yield file.name, file.read_text(encoding="utf-8"), package


def test_imports_point_down():
    assert {package.split(".")[1] for _, _, package in modules()} == set(LAYERS)
    assert [(name, found) for name, *module in modules() if (found := upward(*module))] == []


def test_imports_make_no_circle():
    root, needs = Path(jf.__file__).parent, {}
    for file in root.rglob("*.py"):
        *package, name = file.relative_to(root.parent).with_suffix("").parts
        module = ".".join(package if name == "__init__" else [*package, name])
        needs[module] = set(imported(file.read_text(encoding="utf-8"), ".".join(package)))
    # An imported name is a module, or is defined in one.
    graph = {
        module: {name if name in needs else name.rpartition(".")[0] for name in names}
        for module, names in needs.items()
    }
    assert "jaxfusion.kalman.driver" in graph["jaxfusion.kalman.recursive"]
    graphlib.TopologicalSorter(graph).prepare()


@pytest.mark.parametrize(
    "line",
    [
        "import jaxfusion",
        "import jaxfusion.api.live",
        "from jaxfusion import filter",
        "from jaxfusion.api import live",
        "from .. import api",
        "def late():\n    from ..api.live import update",
    ],
)
def test_every_form_of_import_is_seen(line):
    assert upward(line, "jaxfusion.kalman")
    assert not upward("from . import predict\nfrom ..linalg import small", "jaxfusion.kalman")


def test_only_the_primitives_use_unstable_parts_of_jax():
    unstable = ("jax.extend", "jax.interpreters", "jax.core", "jax._src", "jax.experimental")
    users = {
        name for name, *module in modules() for n in imported(*module) if n.startswith(unstable)
    }
    assert users == {"primitive.py", "scalars.py"}


OTHER_JAX = """
import sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
{change}
import jaxfusion as jf
from jaxfusion._jax import loops

assert not {{"jaxfusion._jax.primitive", "jaxfusion._jax.scalars"}} & set(sys.modules)

def likelihood(r):
    noise = jf.IndependentNoise(r * np.ones(2))
    model = jf.Model(jf.Dynamics(1.0, 0.0), [1.0, 1.0], noise, jf.Gaussian(0.0, 1.0))
    return jf.log_likelihood(model, np.zeros((2, 2)))

# Four readings of one constant: the likelihood is -(3 log r + log(r + 4)) / 2 plus a constant.
np.testing.assert_allclose(jax.grad(likelihood)(1.0), -(3 + 1 / 5) / 2)
assert (loops.tuned_kernel() is not None) == {tuned}
if {tuned}:
    np.testing.assert_allclose(jax.hessian(likelihood)(1.0), (3 + 1 / 25) / 2)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "tuned"),
    [
        ("sys.modules['jax.experimental.xla_metadata'] = None", False),
        ("if jax.__version_info__ >= (0, 11): jax.__version_info__ = (0, 99, 0)", True),
        (
            "'jax_custom_jvp3' in jax.config.values and jax.config.update('jax_custom_jvp3', True)",
            True,
        ),
    ],
    ids=["a module has moved", "a later version", "jax_custom_jvp3"],
)
def test_a_changed_jax(change, tuned):
    script = OTHER_JAX.format(change=change, tuned=tuned)
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


FRESH = """
import sys, warnings
import jax, numpy as np

before = dict(jax.config.values)
import jaxfusion as jf
assert {name: jax.config.values[name] for name in before} == before
assert not {"pandas", "matplotlib", "cvxpy", "pywt", "typer"} & set(sys.modules)

with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    model = jf.Model(jf.Dynamics([[1]], 1.0), [1.0], [[1.0]], jf.Gaussian(0, 1))
    assert not caught
    for _ in range(2):
        estimate = jf.filter(model, np.array([3.0]))
(warning,) = caught
assert 'jax.config.update("jax_enable_x64", True)' in str(warning.message)
assert estimate.mean.dtype == np.float32 and abs(estimate.mean[0, 0] - 2) < 1e-6
"""


def test_import_is_light_and_truncation_warns_once():
    result = subprocess.run([sys.executable, "-c", FRESH], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
