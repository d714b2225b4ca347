"""What a discrete outcome needs besides the collapsed block: its effects are never conjugate."""
