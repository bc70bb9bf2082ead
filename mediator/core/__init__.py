"""What a message means for its meter. No I/O: the time is an argument."""
