"""The methods that the paper compares PI-SRL with."""
