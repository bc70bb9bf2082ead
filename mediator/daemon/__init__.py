"""Wiring: the packages joined into a process, with its signals and its supervisor."""
