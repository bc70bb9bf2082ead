"""Meters' identities, from and to the text in which tests name them."""

from mediator.model.identity import Identity

who = Identity.parse


def keys(meters):
    return [each.key for each in meters]
