"""One self-contained page about a design, for a colleague who will not run pyoed."""
