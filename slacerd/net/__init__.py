"""Runs peers on trio and sockets. It knows nothing of processes, signals, files or RPC."""
