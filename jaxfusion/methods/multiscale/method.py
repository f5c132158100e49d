"""The multiscale filter."""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxfusion.kalman import driver
from jaxfusion.kalman.diffuse.smoother import Errors
from jaxfusion.kalman.recursive import AbstractRecursiveMethod, check_recursive
from jaxfusion.linalg.small import matmul
from jaxfusion.methods.constrained.constraints import Constraints, Weight
from jaxfusion.methods.constrained.projection import project_steps
from jaxfusion.methods.multiscale.coefficients import Chain, Coefficients, coefficients_of
from jaxfusion.methods.multiscale.wavelets import check_wavelet
from jaxfusion.methods.wrapper import AbstractWrapper
from jaxfusion.models import checks
from jaxfusion.models.model import Model
from jaxfusion.models.origin import Loss, Origin
from jaxfusion.models.priors import Gaussian
from jaxfusion.types.data import Data
from jaxfusion.types.estimate import Estimate
from jaxfusion.types.method import AbstractMethod
from jaxfusion.types.status import Status


@final
class MultiscaleDetails(eqx.Module):
    """The `details` of a `Multiscale` estimate.

    Attributes:
        running: Each step's projected estimate as it stood when its row arrived.
        unprojected: The same before the projection. Its `final` at the end of a block resumes the
            run.
    """

    running: Gaussian
    unprojected: Estimate
    _chain: Chain
    _block: int = eqx.field(static=True)
    _wavelet: str = eqx.field(static=True)

    def coefficients(self) -> Coefficients:
        """The wavelet coefficients of each whole block, by scale, with their covariances.

        Their means are `pywt.wavedec(means, wavelet, "periodization", level=log2(block), axis=0)`.
        Under a `Diffuse` prior, one that depends on an undetermined step is undetermined.

        They are computed on this call, at a cost per step that is proportional to the block. To
        allow that, the estimate holds seven covariances a step. `jax.jit` drops the unused ones.
        """
        return coefficients_of(self._chain, self._block, self._wavelet)


@final
class Multiscale(AbstractWrapper):
    """Estimate each block of steps from the readings up to its end, and project the result.

    Wen, Wang and Jiao (2011) filter the wavelet coefficients `W X` of the stacked block `X`. As `W`
    is orthogonal, that is the same as smoothing within the block:

    ```text
    x[t] = the projection of E(x[t] | rows up to the end of the block of t)
    ```

    So a step costs the same for every block, and the wavelet affects only
    `details.coefficients()`. The gain over `Constrained` comes from waiting up to `block - 1`
    steps; `details.running` does not wait. An unfinished last block uses the rows that it has.

    Args:
        matrix: `D`. This and the other constraints are those of `Constrained`, and all optional.
        value: `d`.
        block: The number of steps in a block, a power of two.
        wavelet: The name of an orthogonal wavelet of PyWavelets: `haar`, `db*`, `sym*`, `coif*`, or
            `dmey`, which is only nearly orthogonal.
        inequalities: The pair `(A, b)`.
        lower: Bounds from below.
        upper: Bounds from above.
        weight: Of each step's projection, `"identity"` or `"inverse_cov"`.
        method: A recursive method that has a smoother. By default `WeightedMeasurement()`.

    Raises:
        ValueError: For another block or wavelet, and as `Constrained` does.

    Example:
        ```python
        estimate = jf.filter(model, y, jf.Multiscale(block=8, lower=0.0))
        finest = estimate.details.coefficients().details[-1]
        ```
    """

    constraints: Constraints
    method: AbstractMethod | None
    block: int = eqx.field(static=True)
    wavelet: str = eqx.field(static=True)

    def __init__(
        self,
        matrix: Any = None,
        value: Any = None,
        *,
        block: int = 4,
        wavelet: str = "haar",
        inequalities: tuple[Any, Any] | None = None,
        lower: Any = None,
        upper: Any = None,
        weight: Weight = "identity",
        method: AbstractMethod | None = None,
    ) -> None:
        checks.check_count(block, "block")
        if block & (block - 1):
            below = 1 << (int(block).bit_length() - 1)
            raise ValueError(
                f"block is {block}, but each scale halves it. Give a power of two, such as "
                f"{below} or {2 * below}."
            )
        check_wavelet(wavelet)
        self.constraints = Constraints(matrix, value, inequalities, lower, upper, weight)
        self.method, self.block, self.wavelet = method, int(block), wavelet

    @property
    def is_recursive(self) -> bool:
        return False

    def bind(self, model: Model) -> AbstractRecursiveMethod:
        raise ValueError(
            "Multiscale waits for the end of each block, so it cannot update one step at a time. "
            "Use Constrained(...), which gives its running estimates, or make it the outer method."
        )

    def filter(self, model: Model, data: Data) -> Estimate:
        self.constraints.check(self.assumed_model(model).state_size, data.steps)
        run = driver.run(check_recursive(self.inner), model, data)
        filtered, saved = run.estimate, run.results.saved
        ends = data.ends(jnp.arange(1, data.steps + 1) % self.block == 0)
        smoothed = run.method.backward(saved, ends)
        blocks = project_steps(self.constraints, smoothed.mean, smoothed.cov)
        running = project_steps(self.constraints, filtered.mean, filtered.cov)
        each, errors = jax.vmap(matmul), smoothed.saved
        if isinstance(errors, Errors):
            cov, output, P, carry_over = errors[:4]
            A = each(blocks.contraction, output)
            chain = Chain(blocks.mean, cov, A, P, carry_over, errors[4:])
        else:
            carry_over = each(saved.update.contraction, saved.transition)
            chain = Chain(blocks.mean, smoothed.cov, blocks.contraction, filtered.cov, carry_over)
        status = driver.check_run(smoothed, run.model, data, smoothed=True)
        codes = data.counted(jnp.maximum(blocks.code, running.code))
        return Estimate(
            blocks.mean,
            blocks.cov,
            filtered.log_likelihood,
            filtered.status.otherwise(status).merge(Status.first(codes)),
            MultiscaleDetails(running.belief, filtered, chain, self.block, self.wavelet),
            _origin=Origin.of(blocks.mean.dtype, 0, loss=Loss.UNPROJECTED),
        )

    def smooth(self, model: Model, data: Data) -> Estimate:
        raise ValueError(
            "Multiscale smooths within its blocks, through filter. To use all readings, smooth "
            "with Constrained(...), or with WeightedMeasurement() if there are no constraints."
        )

    def smooth_fixed_lag(self, model: Model, data: Data, lag: int) -> Estimate:
        return self.smooth(model, data)

    def causal(self, estimate: Estimate) -> Estimate:
        """The filter's own estimates, since the block estimates have seen later rows."""
        return self.inner.causal(estimate.details.unprojected)
