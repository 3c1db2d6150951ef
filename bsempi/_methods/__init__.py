"""The eigensolvers, one to a file, and what steers them."""
