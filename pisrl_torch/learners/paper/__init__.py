"""PI-SRL as printed. docs/paper.md maps its lines to this code."""
