"""A run to watch and a run to keep: the history, the page, its server and the report."""
