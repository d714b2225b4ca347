"""Private: the VAR with priors on its structure (Baumeister and Hamilton)."""
