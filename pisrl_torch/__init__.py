"""Safe policy improvement from a teacher: PI-SRL and its successors."""

from pisrl_torch.domains.registration import register

register()
