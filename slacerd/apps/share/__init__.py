"""File sharing among friends. See docs/share.md."""
