"""What a TinyIPFIX message means for its meter."""
