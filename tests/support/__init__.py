"""Oracles and model generators that the tests share."""
