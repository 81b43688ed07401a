"""Experiments: the simulators, swarms, scenarios, cheats and their measures. No peer imports it."""
