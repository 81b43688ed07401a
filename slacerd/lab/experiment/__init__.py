"""What an experiment is, whichever engine or backend runs it."""
