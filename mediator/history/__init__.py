"""Records after their delivery: packed in the store, and found again by meter and time."""
