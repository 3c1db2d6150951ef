"""The plan of a solve. Every choice of a route, method, routine, kernel or preconditioner is made here."""
