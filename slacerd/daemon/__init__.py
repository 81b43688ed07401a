"""A peer as a process: settings, stored state, signals and logs."""
