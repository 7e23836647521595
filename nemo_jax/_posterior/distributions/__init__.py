"""The distributions that the population step learns, in the form in which answers read them."""
