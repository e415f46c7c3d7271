"""Bispectra as sums of products of functions of l, their bases, and their Fisher products."""
