"""Action sets, models, losses, and the constants that follow from them."""
