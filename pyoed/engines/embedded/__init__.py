"""The embedded engine: it needs nothing but pip."""
