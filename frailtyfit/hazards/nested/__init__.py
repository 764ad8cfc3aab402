"""Frailty at two levels: `law` has the public class, and the other modules its integrals."""
