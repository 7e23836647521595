"""Answers become text, plots and a report."""
