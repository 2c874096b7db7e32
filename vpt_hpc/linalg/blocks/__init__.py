"""Liouvillians that act on dense blocks by products, and their no-jump preconditioner."""
