"""One suite for every exact method. To hold a new one to it, list it here."""

import pytest

import jaxfusion as jf
from tests.support.contract import EverySizeContract, ExactContract, LargeContract
from tests.support.fading import FadingMemory, Rewriting
from tests.support.nonlinear import OnFunctions
from tests.support.sensors import IdenticalSensorsContract
from tests.support.slopes import assert_gradient_matches_oracle


class TestWeightedMeasurement(ExactContract, EverySizeContract):
    method = jf.WeightedMeasurement()


@pytest.mark.slow
class TestCentralized(ExactContract, EverySizeContract):
    method = jf.Centralized()


@pytest.mark.slow
class TestSequential(ExactContract, EverySizeContract):
    method = jf.Sequential()


@pytest.mark.slow
class TestPeiRadman(IdenticalSensorsContract):
    method = jf.PeiRadman()


@pytest.mark.slow
class TestSquareRoot(ExactContract, EverySizeContract):
    method = jf.SquareRoot()

    def test_gradient_equals_finite_differences(self):
        # A step from the singular prior is indefinite, and has no root to take differences of.
        assert_gradient_matches_oracle(jf.filter, self.method, *self.problem(0))


@pytest.mark.slow
class TestParallelScan(ExactContract, EverySizeContract):
    method = jf.ParallelScan()


# A wrapper that has nothing to do must change nothing.


class AssumingTheTruth(jf.AbstractMethod):
    def prepare(self, model):
        return jf.Assuming(model).prepare(model)

    def filter(self, model, data):
        return self.prepare(model).filter(model, data)


@pytest.mark.slow
class TestAssuming(ExactContract, LargeContract):
    method = AssumingTheTruth()


class IMMOfTheTruth(jf.AbstractMethod):
    """Two copies of the model, as modes. IMM has no smoother, so only `filter` is under test."""

    def filter(self, model, data):
        modes = [model, model.dynamics]
        return jf.IMM(modes, [[0.9, 0.1], [0.3, 0.7]]).prepare(model).filter(model, data)

    def smooth(self, model, data):
        return jf.Centralized().smooth(model, data)


@pytest.mark.slow
class TestIMM(ExactContract, LargeContract):
    method = IMMOfTheTruth()


@pytest.mark.slow
class TestExtended(ExactContract, EverySizeContract):
    method = OnFunctions(jf.Extended())


@pytest.mark.slow
class TestGated(ExactContract, LargeContract):
    method = jf.Gated(level=1e-300)


@pytest.mark.slow
class TestConstrained(ExactContract, LargeContract):
    method = jf.Constrained(lower=-1e15)


@pytest.mark.slow
class TestUsersMethod(ExactContract, LargeContract):
    method = FadingMemory(1.0)


@pytest.mark.slow
class TestUsersWrapper(ExactContract, LargeContract):
    method = Rewriting()
