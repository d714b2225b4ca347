"""Private: from a data frame to checked, standardised arrays and the constants of the priors."""
