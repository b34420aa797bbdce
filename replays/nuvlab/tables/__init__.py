"""Read a series of numbers, one row a step, from a table as people and spreadsheets really save it."""

from .columns import RAIN, TARGET, Series, read_table

__all__ = ["RAIN", "TARGET", "Series", "read_table"]
