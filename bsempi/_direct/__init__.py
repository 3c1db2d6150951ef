"""All that forms Ω as a matrix, gathers it, factors it or counts its inertia. `interface.Direct` is the only way in."""
