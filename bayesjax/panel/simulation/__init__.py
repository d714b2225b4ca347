"""Private: the simulation designs of Liu (2018), and Monte Carlo studies of them."""
