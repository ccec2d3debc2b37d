"""Typed settings. Nothing here imports torch, so help and errors come at once."""
