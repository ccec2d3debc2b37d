"""The options of the methods that the paper compares PI-SRL with."""

from pisrl_torch.config.options import Options

RIVALS: tuple[type[Options], ...] = ()
