"""The paper: its algorithm as printed and as repaired, its rivals and its domains."""
