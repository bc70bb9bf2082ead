"""Sending less: the summaries of `every`, which `export` makes too, and `on_change`."""
