"""Snapshots, and what can be measured from them."""
