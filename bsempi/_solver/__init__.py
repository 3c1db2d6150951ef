"""Problems, options, `solve`, `williamson`, `verify` and their results."""
