"""The field benchmark: other people's simulators and controllers. See docs/results.md."""
