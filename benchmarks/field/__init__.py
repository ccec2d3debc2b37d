"""The field benchmark: other people's simulators and controllers. See docs/field.md."""
