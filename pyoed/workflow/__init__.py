"""The steps of `pyoed design` and `pyoed check` for a PEtab study, which `Study` offers from Python."""
