"""Methods as a user would write them. The first two are those of the manual."""

import jax.numpy as jnp

import jaxfusion as jf


class FadingMemory(jf.AbstractRecursiveMethod):
    factor: float

    def update(self, state, step):
        inflated = jf.Gaussian(state.mean, self.factor * state.cov)
        return jf.Centralized().update(inflated, step)


class Clipped(jf.AbstractWrapper):
    method: jf.AbstractMethod | None = None
    sigmas: float = 3.0

    def update(self, state, step):
        innovation = step.innovation(self.belief(state))
        limit = self.sigmas * innovation.std
        excess = innovation.mean - innovation.mean.clip(-limit, limit)
        return super().update(state, step.replace(readings=step.data.readings - excess))


class Distrusting(jf.AbstractWrapper):
    """Multiplies `R` by `factor`, and drops the first reading of every other row."""

    method: jf.AbstractMethod | None = None
    factor: float = 4.0

    def init_memory(self, model):
        return jnp.array(False)

    def update(self, state, step):
        (inner, odd), R = state, step.model.noise_cov
        edited = step.replace(noise=self.factor * R, observed=(jnp.arange(len(R)) > 0) | ~odd)
        return super().update((inner, ~odd), edited)

    def edited(self, model, y):
        """The problem that the wrapped method then solves."""
        y = y.copy()
        y[..., 1::2, 0] = float("nan")
        return model.replace(noise=self.factor * model.noise_cov), y


class Rewriting(jf.AbstractWrapper):
    """Replaces every part of the step by an equal one."""

    method: jf.AbstractMethod | None = None

    def update(self, state, step):
        R, row = step.model.noise_cov, step.data
        return super().update(
            state, step.replace(noise=R, readings=row.readings, observed=row.mask)
        )
