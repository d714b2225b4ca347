"""The kinds of outcome, one file each, behind `family.Family`."""
