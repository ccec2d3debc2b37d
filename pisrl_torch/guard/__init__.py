"""The safety layer around a learned correction: where it may act, and which data it may use."""
