"""What operators see, as plain data."""
