"""The response at complex frequencies, without eigenvectors."""
