"""What a user would run instead, written apart from the library."""
