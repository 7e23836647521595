"""A fit as text, plots and a report."""
