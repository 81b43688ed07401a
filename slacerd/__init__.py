"""A peer-to-peer daemon that finds its own trustworthy neighbours."""

__version__ = "0.1.0"
