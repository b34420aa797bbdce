"""Many problems of one structure: their plans, and the gradients of those."""
