"""The paper's experiments, run again on the cycle engine: what to run, its tables, its pictures."""
