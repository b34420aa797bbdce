"""Read a series of numbers, one row a step, from a table as people and spreadsheets really save it."""

from .reader import read_table
from .table import RAIN, TARGET

__all__ = ["RAIN", "TARGET", "read_table"]
