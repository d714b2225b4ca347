"""Private: the VAR that is identified by signs, zeros and narratives."""
