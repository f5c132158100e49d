"""One suite for every exact method. To hold a new one to it, list it here."""

import jaxfusion as jf
from tests.support.contract import ExactContract


class TestWeightedMeasurement(ExactContract):
    method = jf.WeightedMeasurement()


class TestCentralized(ExactContract):
    method = jf.Centralized()
