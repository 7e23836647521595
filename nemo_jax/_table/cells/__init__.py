"""The text of one column, as labels, numbers, dates or durations."""
