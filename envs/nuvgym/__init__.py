"""Gymnasium environments for linear plants."""
