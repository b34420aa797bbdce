"""Gradients of a plan by its parameters, from the implicit function theorem."""
