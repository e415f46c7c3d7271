"""Instruments: beams, noise, presets and their files, and several instruments together."""
