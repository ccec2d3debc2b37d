"""The parts of the rule in `Policy`. Each file holds one part for Numba, torch, ONNX and C.

`table.py` says which parts each kind is made of, and how to add a kind.
"""
