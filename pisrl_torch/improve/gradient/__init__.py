"""The on-policy update, for domains whose steps cost next to nothing."""
