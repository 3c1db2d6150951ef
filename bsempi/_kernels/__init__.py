"""Small dense linear algebra. Nothing here communicates."""
