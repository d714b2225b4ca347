"""Private: the laws of an outcome given its index, one file each, behind `family.Likelihood`."""
