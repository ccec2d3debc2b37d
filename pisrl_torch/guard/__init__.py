"""What keeps a correction from doing harm: where it may act, and what it may learn from."""
