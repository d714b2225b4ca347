"""Private: fiscal plans, their effects, and the input-output tables that they spread through."""
