"""How well the models forecast, cover and reproduce their papers."""
