"""Work on the sphere: harmonic transforms, exact grids of rings, and inpainting."""
