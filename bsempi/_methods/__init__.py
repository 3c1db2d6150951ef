"""The iterations and the dense method. Each solves what it is asked to, and none chooses another method."""
