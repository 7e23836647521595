"""Where chains start, and the orders in which moves are made."""
