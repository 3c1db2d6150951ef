"""Built-in problems. Each rank builds only its own rows."""
