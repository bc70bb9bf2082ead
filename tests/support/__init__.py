"""Peers and helpers for the tests. They import nothing from the mediator, unless they say so."""
