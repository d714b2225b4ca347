"""Private: what samples the panel model, as pure functions of arrays shaped as in `blocks`."""
