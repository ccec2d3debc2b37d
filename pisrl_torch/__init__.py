"""Safe policy improvement from a teacher: PI-SRL and its successors."""
