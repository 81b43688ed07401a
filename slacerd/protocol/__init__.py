"""The protocol as a state machine: no I/O, no clock and no global random numbers."""
