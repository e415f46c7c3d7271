"""Skies, masks and noise maps: their files, columns and units, and the observation they make."""
