"""A policy outside Python: as C, ONNX or an FMU."""
