"""The cycle engine: the paper's section 6 on arrays, with no messages and no delay.

It shares no protocol code with the daemon, so each is a check on the other.
"""
