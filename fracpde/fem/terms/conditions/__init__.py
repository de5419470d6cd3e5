"""The terms that act on boundaries and interfaces."""
