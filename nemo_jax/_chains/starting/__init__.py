"""What the approximate fit does for a run: its transform, its model and its first states."""
