"""The shared ground: arrays and axes, checks, run control, tiles and vectors."""
