"""Measures the engines and their searches side by side. Run `python -m benchmarks.speed`."""
