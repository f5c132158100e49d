"""The base of the methods that wrap another."""

from jaxfusion.methods.choice import prepare
from jaxfusion.methods.delegating import AbstractDelegating
from jaxfusion.models.model import Model
from jaxfusion.types.method import AbstractMethod


class AbstractWrapper(AbstractDelegating):
    """A method that changes what another is given, or what it reports. Override `update`.

    Declare a field `method`, for the method to wrap. Every call that is not overridden is passed on
    to it, so the wrapper can do whatever that method can: run live, smooth, sample, start from a
    `Diffuse` prior and take a nonlinear model.

    Example:
        ```python
        class Clipped(jf.AbstractWrapper):
            method: jf.AbstractMethod | None = None

            def update(self, state, step):
                innovation = step.innovation(self.belief(state))
                limit = 3 * innovation.std
                excess = innovation.mean - innovation.mean.clip(-limit, limit)
                return super().update(state, step.replace(readings=step.data.readings - excess))

        estimate = jf.smooth(model, y, Clipped(jf.SquareRoot()))
        ```
    """

    def prepare(self, model: Model) -> AbstractMethod:
        return self.wrapping(prepare(self.inner, model))
