"""The parts of a panel's equation, one file each, behind `term.Term`. `listing.py` orders them."""
