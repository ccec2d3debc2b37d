"""A module for each outside system, with its glue and a function `domain()`."""
