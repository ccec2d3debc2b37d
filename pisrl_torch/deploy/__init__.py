"""A saved policy in use: `load_policy`, and the exports to C, ONNX and FMU."""
