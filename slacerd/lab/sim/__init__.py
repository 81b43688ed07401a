"""Experiments in virtual time: the event engine and the cycle engine."""
