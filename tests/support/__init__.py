"""Oracles, stand-ins and data for the tests."""
