"""The nouns that every stage shares. No I/O, no clock, no import from another package."""
