"""One table of methods and the servers that offer it, and a peer's metrics."""
