"""Finding a user's code by name, and pointing into it when it raises."""
