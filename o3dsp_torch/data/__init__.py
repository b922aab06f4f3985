"""Lightning data modules over simulations and recordings."""
