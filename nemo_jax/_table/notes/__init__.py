"""What the user is told about a table that was read."""
