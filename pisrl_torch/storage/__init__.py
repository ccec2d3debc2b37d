"""Versioned, pickle-free files."""
