"""Wide, nested and transposed tables, as a long one with the rows that the user wants."""
