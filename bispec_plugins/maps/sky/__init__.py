"""Skies, masks and noise maps: their files, columns and units, and whether they are plausible."""
