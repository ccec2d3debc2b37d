"""Nearest-case search. Every index derives from a case base and follows its changes."""
