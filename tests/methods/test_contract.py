"""One suite for every exact method. To hold a new one to it, list it here."""

import jaxfusion as jf
from tests.support.contract import ExactContract
from tests.support.sensors import IdenticalSensorsContract


class TestWeightedMeasurement(ExactContract):
    method = jf.WeightedMeasurement()


class TestCentralized(ExactContract):
    method = jf.Centralized()


class TestSequential(ExactContract):
    method = jf.Sequential()


class TestPeiRadman(IdenticalSensorsContract):
    method = jf.PeiRadman()
