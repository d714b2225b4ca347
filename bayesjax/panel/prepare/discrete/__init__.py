"""What only a discrete outcome needs prepared: its labels, terms, priors and doubts."""
