"""The steps that the methods share: orthogonalization, projection, the test of definiteness."""
